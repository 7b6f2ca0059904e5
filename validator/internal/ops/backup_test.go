package ops

import (
	"encoding/json"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/p2p"
	"github.com/alea-dv/dvnode/signer/slashing"
	"github.com/alea-dv/dvnode/validator/internal/cli"
	"github.com/alea-dv/dvnode/validator/internal/datadir"
	"github.com/alea-dv/dvnode/validator/internal/doppelganger"
	"github.com/alea-dv/dvnode/validator/internal/peering"
)

func wantError(t *testing.T, err error, want string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("got %v, want %q", err, want)
	}
}

// sample returns a copy of a data directory that the first release wrote.
func sample(t *testing.T, name string) *datadir.Member {
	dir := filepath.Join(t.TempDir(), name)
	succeed(t, os.CopyFS(dir, os.DirFS("../../testdata/formats/"+name)))
	member, err := datadir.Inspect(dir)
	succeed(t, err)
	return member
}

func TestBackupAndRestore(t *testing.T) {
	const password = "crème brûlée à deux"
	var notes strings.Builder
	backUp := func(member *datadir.Member, out, password string) error {
		notes.Reset()
		config := BackupConfig{DataDir: member.Path, Out: out, Answers: strings.NewReader(password)}
		config.Console.Err = &notes
		return BackupWith(t.Context(), config, 1)
	}
	restore := func(file, password string) (string, error) {
		into := filepath.Join(t.TempDir(), "new")
		err := Restore(t.Context(), RestoreConfig{
			DataDir: into, File: file, Answers: strings.NewReader(password), Offline: true,
			Console: cli.Console{Err: &notes},
		})
		if left, _ := os.ReadDir(filepath.Dir(into)); err != nil && len(left) > 0 {
			t.Errorf("%v left %v", err, left)
		}
		return into, err
	}
	locked, file := sample(t, "reshared"), filepath.Join(t.TempDir(), "backup")
	wantError(t, backUp(locked, file, ""), "needs a password")
	wantError(t, backUp(locked, file, "short"), "fewer than 12")
	wantError(t, backUp(locked, filepath.Join(locked.Path, "backup"), password), "inside the data directory")
	succeed(t, backUp(locked, file, password+"\r\n"))
	wantError(t, backUp(locked, file, password), "never overwritten")

	into, err := restore(file, "\uFEFFcre\u0300me brûlée à deux")
	succeed(t, err)
	restored, err := datadir.Inspect(into)
	succeed(t, err)
	names, _ := restored.BackupFiles()
	before, _ := locked.BackupFiles()
	if folders, _ := os.ReadDir(filepath.Join(into, "keys")); len(folders) != 1 || !datadir.Locked(into) ||
		!strings.Contains(notes.String(), "--shares-password-file") ||
		!slices.Equal(slices.DeleteFunc(names, func(name string) bool { return name == "doppelganger.json" }), before) {
		t.Errorf("restored %q of %q, with %d sets of keys:\n%s", names, before, len(folders), &notes)
	}
	_, err = restore(file, "another password")
	wantError(t, err, "password is wrong")
	_, err = restore(filepath.Join(locked.Path, "identity.json"), password)
	wantError(t, err, "not a backup")
	packed, err := os.ReadFile(file)
	succeed(t, err)
	for _, damaged := range [][]byte{packed[:len(packed)-1],
		slices.Concat(packed[:900], []byte{^packed[900]}, packed[901:])} {
		succeed(t, os.WriteFile(file, damaged, 0o600))
		_, err = restore(file, password)
		wantError(t, err, "damaged or cut short")
	}

	plain := sample(t, "split")
	shares := filepath.Join(plain.KeysPath(), "shares")
	succeed(t, os.WriteFile(filepath.Join(shares, "keystore-0.json"), []byte("{"), 0o600))
	wantError(t, backUp(plain, file+"2", password), "keystore-0.json")
	succeed(t, os.RemoveAll(shares))
	if succeed(t, backUp(plain, file+"2", password)); !strings.Contains(notes.String(), "remote signer") {
		t.Errorf("without key shares it says: %s", &notes)
	}
	succeed(t, (&datadir.Dir{}).Retire(plain, datadir.Combined))
	wantError(t, backUp(plain, file+"3", password), "were retired")
}

func TestRestoreBelievesNoSingleOperator(t *testing.T) {
	member := sample(t, "split")
	hearing := func(change func(operator int, p *p2p.PeerStatus, h *peering.Heartbeat)) witnesses {
		w := witnesses{Member: member}
		for i := range 3 {
			peer := p2p.PeerStatus{Operator: (member.Self + 1 + i) % 4, Up: true}
			beat := peering.Heartbeat{
				Doppelganger: doppelganger.State{Signing: time.Now()},
				Watermarks:   peering.Watermarks{Chain: phase0.Root{1}, Slot: uint64(80 + i), Source: 9, Target: 10},
			}
			change(i, &peer, &beat)
			peer.Status, _ = json.Marshal(beat)
			w.peers = append(w.peers, peer)
		}
		return w
	}
	lying := hearing(func(i int, p *p2p.PeerStatus, h *peering.Heartbeat) {
		if i == 0 {
			h.Watermarks.Slot, h.Watermarks.Source, p.ClockOffset = 1<<60, 1<<60, time.Hour
		}
	})
	want := slashing.Watermarks{Proposed: true, Slot: 82, Attested: true, Source: 9, Target: 10}
	if got := lying.history().Validators[member.Cluster.PublicKeys()[0]]; got != want || lying.objection() != nil {
		t.Errorf("got %+v, %v", got, lying.objection())
	}
	// One that a reshare left out may still run on the old keys.
	alone := hearing(func(i int, p *p2p.PeerStatus, _ *peering.Heartbeat) { p.Up = i == 0 })
	if alone.vouch() || !lying.vouch() || len(alone.history().Validators) > 0 {
		t.Error("one operator was enough, or three were not")
	}
	// A faulty one may say the same beside it.
	if hearing(func(i int, p *p2p.PeerStatus, _ *peering.Heartbeat) { p.Up = i < 2 }).vouch() {
		t.Error("two operators vouched for the keys")
	}
	for reports := 1; reports <= 2; reports++ {
		err := hearing(func(i int, _ *p2p.PeerStatus, h *peering.Heartbeat) {
			if i < reports {
				h.Linked = []int{member.Self}
			}
		}).objection()
		if err == nil || strings.Contains(err.Error(), "--offline") != (reports == 1) {
			t.Errorf("with %d reports of a link to the old node: %v", reports, err)
		}
	}
	late := hearing(func(_ int, p *p2p.PeerStatus, _ *peering.Heartbeat) { p.ClockOffset = time.Minute })
	wantError(t, late.objection(), "clock differs")
}
