package diskrecord_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/alea-dv/dvnode/oneshot/diskrecord"
)

func open(t *testing.T, path string) *diskrecord.Record {
	t.Helper()
	record, err := diskrecord.Open(path)
	if err != nil {
		t.Fatal(err)
	}
	return record
}

func TestSlotsOfAnEarlierRunAreRefused(t *testing.T) {
	path := filepath.Join(t.TempDir(), "record.json")
	first := open(t, path)
	for _, slot := range []uint64{0, 9, 9, 5} {
		if err := first.Enter(slot); err != nil {
			t.Fatal(err)
		}
	}
	if stored, _ := os.ReadFile(path); string(stored) != `{"format":"oneshot-record","version":1,"slot":9}`+"\n" {
		t.Errorf("stored %s", stored)
	}
	second := open(t, path)
	for slot, allowed := range map[uint64]bool{0: false, 9: false, 10: true} {
		if err := second.Enter(slot); (err == nil) != allowed {
			t.Errorf("slot %d: %v", slot, err)
		}
	}
}

func TestFailedWriteIsNotTakenForDone(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "missing")
	path := filepath.Join(dir, "record.json")
	record := open(t, path)
	if record.Enter(3) == nil {
		t.Fatal("it entered a slot that it could not write")
	}
	if err := os.Mkdir(dir, 0o700); err != nil {
		t.Fatal(err)
	}
	if err := record.Enter(3); err != nil || open(t, path).Enter(3) == nil {
		t.Errorf("the second try is not on disk: %v", err)
	}
}

func TestDamagedFileIsNotTakenForAFirstRun(t *testing.T) {
	for content, want := range map[string]string{
		``: "not a whole", `{"format":"oneshot-record","version":1,"slot":`: "not a whole",
		`{"format":"oneshot-record","version":1}`: "not a whole",
		`{"format":"oneshot-record","version":2}`: "later release",
	} {
		path := filepath.Join(t.TempDir(), "record.json")
		if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
		if _, err := diskrecord.Open(path); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: %v", content, err)
		}
	}
}
