package admin

import (
	"fmt"
	"net/http"

	"github.com/qmesh/qmesh/broker/internal/backup"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

const msgBackup = "admin/backup"

// backup streams, so it needs no room on the broker's disk.
func (s *Service) backup(x *exchange) error {
	end := s.Audit.Begin(x.context(), x.caller.Subject, msgBackup, "the backup holds every record, and the keys under the master key")
	out := &download{exchange: x, masterKeyFile: s.MasterKeyFile}
	err := backup.Write(x.context(), out, s.Store)
	switch {
	case err == nil:
	case out.broken || x.context().Err() != nil:
		err = protocol.Errorf(protocol.RequestGone, "the backup's reader left after %d bytes", out.sent)
	default:
		err = fmt.Errorf("making the backup, after %d bytes: %w", out.sent, err)
	}
	end(err)
	if err != nil && x.started {
		return http.ErrAbortHandler // which, unlike a refusal, is not audited once more
	}
	return err
}

// download sends its head with its first bytes, so that a failure before them is answered as an error.
type download struct {
	*exchange
	masterKeyFile string
	sent          int
	broken        bool
}

func (d *download) Write(data []byte) (int, error) {
	if !d.started {
		d.Header().Set("Content-Type", "application/octet-stream")
		d.Header().Set(localapi.HeaderMasterKey, d.masterKeyFile)
		d.WriteHeader(http.StatusOK)
	}
	n, err := d.exchange.Write(data)
	d.sent, d.broken = d.sent+n, err != nil
	return n, err
}
