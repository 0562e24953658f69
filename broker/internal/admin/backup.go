package admin

import (
	"fmt"
	"io"
	"net/http"
	"os"

	"github.com/qmesh/qmesh/broker/internal/backup"
	"github.com/qmesh/qmesh/localapi"
)

const msgBackup = "admin/backup"

// backup goes through a nameless file, so that a slow reader holds up no writer of the store.
func (s *Service) backup(x *exchange) error {
	if err := s.Registry.Record(x.context(), x.caller.Actor, msgBackup, "the backup holds every record, and the keys under the master key"); err != nil {
		return err
	}
	spool, err := os.CreateTemp(s.SpoolFolder, "backup")
	if err != nil {
		return fmt.Errorf("making the backup: %w", err)
	}
	defer spool.Close()
	if err := os.Remove(spool.Name()); err != nil {
		return fmt.Errorf("making the backup: %w", err)
	}
	if err := backup.Write(x.context(), spool, s.Store); err != nil {
		return fmt.Errorf("making the backup: %w", err)
	}
	if _, err := spool.Seek(0, io.SeekStart); err != nil {
		return err
	}
	x.Header().Set("Content-Type", "application/octet-stream")
	x.Header().Set(localapi.HeaderMasterKey, s.MasterKeyFile)
	x.WriteHeader(http.StatusOK)
	_, err = io.Copy(x, spool)
	return err
}
