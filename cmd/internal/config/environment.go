package config

import (
	"fmt"
	"os"
	"reflect"
	"regexp"
	"slices"
	"strings"

	"github.com/qmesh/qmesh/protocol"
)

const (
	// family starts the variables of all three programs.
	family = "QMESH_"
	// slip is how many letters of a variable's name may be wrong for it to count as meant for this program.
	slip = 2
)

// CLIVariables are those that the qmesh command reads.
var CLIVariables = []string{family + "SOCKET", family + "OPERATOR_FILE", family + "LOGIN_FILE"}

// serviceLink matches what Kubernetes sets in every pod for a service called qmesh-broker or qmesh-sidecar.
var serviceLink = regexp.MustCompile(`_(SERVICE_(HOST|PORT).*|PORT_[0-9]+_(TCP|UDP).*)$`)

// fromEnvironment returns a variable's value. Docker's --env-file passes on the quotes that a shell would drop.
func fromEnvironment(variable string) string { return protocol.Unquote(os.Getenv(variable)) }

func isSet(variable string) bool { return fromEnvironment(variable) != "" }

// Ignored returns a warning for each variable that looks meant for the source's program, and sets nothing.
func Ignored[T any](source Source) []string {
	var variables, fileOnly []string
	for _, key := range Keys[T]() {
		variables = append(variables, source.variable(key))
	}
	for _, s := range leaves(reflect.TypeFor[T](), "") {
		if s.isRecords() {
			fileOnly = append(fileOnly, source.variable(s.key))
		}
	}
	return warnOfEach(func(name, plain string) string {
		key, own := strings.CutPrefix(plain, source.EnvPrefix+"_")
		likely, off := nearest(plain, variables)
		withPrefix := source.EnvPrefix + "_" + strings.TrimPrefix(plain, family)
		switch {
		case slices.Contains(fileOnly, plain):
			return "this setting can only come from the config file"
		case name == likely, slices.Contains(CLIVariables, name), serviceLink.MatchString(name), strings.HasPrefix(os.Getenv(name), "tcp://") && key == "PORT":
			return ""
		case off <= slip || own && off <= len(key)/3:
			return "did you mean " + likely + "?"
		case strings.HasPrefix(plain, family) && slices.Contains(variables, withPrefix):
			return "did you mean " + withPrefix + "?"
		case !own:
			return ""
		}
		if at := slices.IndexFunc(variables, func(v string) bool { return strings.Contains(v[len(source.EnvPrefix):]+"_", "_"+key+"_") }); at >= 0 {
			return "did you mean " + variables[at] + "?"
		}
		return "there is no such setting"
	})
}

// IgnoredByCLI is Ignored for the qmesh command.
func IgnoredByCLI() []string {
	return warnOfEach(func(name, plain string) string {
		if likely, off := nearest(plain, CLIVariables); name != likely && off <= slip {
			return "did you mean " + likely + "?"
		}
		return ""
	})
}

// warnOfEach asks for advice on each variable, under its name and that in the usual spelling. No warning shows a value,
// which may be a secret.
func warnOfEach(advise func(name, plain string) string) (warnings []string) {
	const longest = 128
	for _, entry := range slices.Sorted(slices.Values(os.Environ())) {
		name, _, _ := strings.Cut(entry, "=")
		if len(name) > longest || !isSet(name) {
			continue
		}
		words := strings.FieldsFunc(strings.ToUpper(name), func(r rune) bool { return strings.ContainsRune("_-. ", r) })
		if advice := advise(name, strings.Join(words, "_")); advice != "" {
			warnings = append(warnings, fmt.Sprintf("the variable %s is ignored; %s", strings.Trim(fmt.Sprintf("%q", name), `"`), advice))
		}
	}
	return warnings
}
