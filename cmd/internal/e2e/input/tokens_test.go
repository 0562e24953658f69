package input

import (
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/qmesh/qmesh/broker"
	"github.com/qmesh/qmesh/cmd/internal/config"
	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/sidecar"
)

var wrappings = []string{`"%s"`, "'%s'\r\n", "# for the shops\n%s\n", "“%s”", "`%s` # until May\n\n# old", "\u200b%s\u00a0"}

func unenrolled(c *sidecar.Config) { c.Broker, c.ProvisionToken = nil, "" }

func TestATokenFileMayHaveQuotesAndComments(t *testing.T) {
	t.Parallel()
	mesh := meshtest.New(t)
	for i, wrapping := range wrappings {
		file := save(t, fmt.Sprintf(wrapping, meshtest.Token))
		var settings sidecar.Config
		meshtest.Must(t, config.Load(config.Source{File: save(t, "provision_token_file: "+file)}, &settings))
		meshtest.Equal(t, wrapping, settings.ProvisionToken, meshtest.Token)

		shop := mesh.Machine(fmt.Sprint("shop", i), unenrolled).Start()
		meshtest.Equal(t, wrapping, shop.CLI("up", mesh.Config.Listen, "--token-file", file).Status, 0)
		shop.Reaches(localapi.Pending)
		admin := meshtest.Decode[localapi.AuthToken](mesh.Do(http.MethodPost, "/v1/admin/auth-tokens", "")).Token
		meshtest.Equal(t, wrapping, shop.CLI("self-authorize", "@"+save(t, fmt.Sprintf(wrapping, admin+"."))).Status, 0)
	}
}

func TestACommentIsNoToken(t *testing.T) {
	t.Parallel()
	var settings broker.Config
	file := save(t, "# the tokens of the shops\n#withdrawn-token\nfirst#token\n\"# second\" # note\n")
	meshtest.Must(t, config.Load(config.Source{File: save(t, "provision_tokens_file: "+file)}, &settings))
	meshtest.Equal(t, "the tokens", settings.ProvisionTokens, []string{"first#token", "# second"})
}

func TestAJoinLinkMayComeFromAMail(t *testing.T) {
	t.Parallel()
	mesh := meshtest.New(t)
	link := strings.TrimSpace(mesh.CLI("admin", "token", "create").Stdout)
	shop := mesh.Machine("shop", unenrolled).Start()
	result := shop.CLI("up", "@"+save(t, "# from the office\n\""+link[:70]+"\n"+link[70:]+"\".\n"))
	meshtest.Equal(t, result.Stderr, result.Status, 0)
	shop.Reaches(localapi.Pending)
}

func TestACodeMayComeFromASentence(t *testing.T) {
	t.Parallel()
	mesh := meshtest.New(t)
	shop := mesh.Machine("shop", unenrolled).Start()
	shop.Do(http.MethodPost, "/v1/up", meshtest.JSON(localapi.Up{Join: mesh.Config.Listen})).OK()
	meshtest.Until(t, "it shows a code", func() bool { return shop.Status().Code != nil })
	code := shop.Status().Code.UserCode
	for _, wrapping := range []string{"%s.", `"%s"`, "‘%s’,", "(%s)", "\u200b%s"} {
		mesh.Do(http.MethodGet, "/v1/admin/codes/"+url.PathEscape(fmt.Sprintf(wrapping, code)), "").OK()
	}
	mesh.Do(http.MethodGet, "/v1/admin/codes/"+code+"B", "").Fails(protocol.NotFound)
	meshtest.Equal(t, "the status", mesh.CLI("admin", "code", "approve", "'"+code+"'.").Status, 0)
}
