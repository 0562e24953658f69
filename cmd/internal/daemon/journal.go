package daemon

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/coreos/go-systemd/v22/journal"
)

func toJournal() bool {
	yes, _ := journal.StderrIsJournalStream() // in doubt, it is a plain stream
	return yes
}

// journalWriter puts each record's priority before it, as the journal reads it from a stream. A record starts with
// its level, since the journal keeps the time.
type journalWriter struct{ io.Writer }

func (w journalWriter) Write(record []byte) (int, error) {
	start, priority := record[:min(len(record), len(`{"level":"ERROR`))], journal.PriInfo
	switch {
	case bytes.Contains(start, []byte("ERROR")):
		priority = journal.PriErr
	case bytes.Contains(start, []byte("WARN")):
		priority = journal.PriWarning
	case bytes.Contains(start, []byte("DEBUG")):
		priority = journal.PriDebug
	}
	_, err := fmt.Fprintf(w.Writer, "<%d>%s", priority, record)
	return len(record), err
}

// reportPlainly writes an error from before there are log settings.
func reportPlainly(text string) {
	prefix := ""
	if toJournal() {
		prefix = fmt.Sprintf("<%d>", journal.PriErr)
	}
	for line := range strings.SplitSeq(text, "\n") {
		fmt.Fprintln(os.Stderr, prefix+line)
	}
}
