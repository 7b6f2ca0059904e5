package charon

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/alea-dv/dvnode/internal/userfile"
	"github.com/alea-dv/dvnode/validator/internal/cluster"
)

func refused(t *testing.T, err error, words string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), words) {
		t.Errorf("want an error with %q, got %v", words, err)
	}
}

func address(b byte) cluster.Address { return cluster.Address(bytes.Repeat([]byte{b}, 20)) }

func TestEveryVersionIsRead(t *testing.T) {
	for version := range newestVersion + 1 {
		m := newMade(version)
		lock, err := parseLock(m.text())
		if err != nil {
			t.Fatalf("version %d: %v", version, err)
		}
		want := Settings{FeeRecipient: address(0x22), GasLimit: 36e6}
		if version <= 4 {
			want.FeeRecipient = address(0x11)
		}
		if version <= 6 {
			want.GasLimit = 0
		}
		second := lock.Origin.Validators[1]
		if lock.Settings[1] != want || second.PublicKey != m.keys[1].PublicKey() || len(lock.Notes) > 0 ||
			second.Shares[3] != m.shares[1][3].PublicKey() || lock.Origin.X(3) != 4 || !lock.Origin.KeepsShares(4) {
			t.Errorf("version %d was read as %+v", version, lock)
		}
	}
}

func TestForgedLocksAreRefused(t *testing.T) {
	nothing := func(*made) {}
	rename := func(m *made) { m.Definition.Name = "other" }
	for want, c := range map[string]struct{ change, then func(*made) }{
		"match its config_hash":     {rename, nothing},
		"match its definition_hash": {func(m *made) { m.Definition.Operators[0].ENR += "A" }, nothing},
		"match its lock_hash":       {func(m *made) { m.Validators[0].Deposits[0].Amount++ }, nothing},
		"not that of the shares":    {rename, (*made).rehash},
		"no signature_aggregate":    {func(m *made) { m.Aggregate = nil }, nothing},
		"operator 1's node":         {func(m *made) { m.NodeSignatures[1] = m.NodeSignatures[0] }, nothing},
		"3 node_signatures for 4":   {func(m *made) { m.NodeSignatures = m.NodeSignatures[:3] }, nothing},
		"upgrade dvnode":            {func(m *made) { m.Definition.Version = "v1.12.0" }, nothing},
		"it is not a lock":          {func(m *made) { m.Definition = definition{} }, nothing},
		"num_validators is 3":       {func(m *made) { m.Definition.Count = 3 }, (*made).seal},
		"shared 5 of 4":             {func(m *made) { m.Definition.Threshold = 5 }, (*made).seal},
		"do not make its key":       {func(m *made) { m.Definition.Threshold = 2 }, (*made).seal},
		"a public share for each":   {func(m *made) { m.Validators[0].Shares[0] = blob{1} }, (*made).seal},
		"builder_registration":      {func(m *made) { m.Validators[0].Registration.Message.GasLimit++ }, (*made).seal},
		"more than 256 operators":   {func(m *made) { m.Definition.Operators = make([]operator, 257) }, nothing},
	} {
		m := newMade(newestVersion)
		c.change(m)
		c.then(m)
		_, err := parseLock(m.text())
		refused(t, err, want)
	}
}

func TestWrongCountsAreRefusedBeforeHashing(t *testing.T) {
	m := newMade(newestVersion)
	m.Validators = make([]validator, 200)
	text := m.text()
	decoding := testing.AllocsPerRun(1, func() { _ = userfile.Unmarshal(text, new(lockFile)) })
	all := testing.AllocsPerRun(1, func() {
		_, err := parseLock(text)
		refused(t, err, "it lists 200 validators")
	})
	if extra := int(all - decoding); extra >= len(m.Validators) {
		t.Errorf("the refusal took %d allocations after decoding", extra)
	}
}

// checkChanges changes each stride'th byte of a lock. It must be refused, or mean the same.
func checkChanges(t *testing.T, text []byte, stride int) {
	t.Helper()
	want := must(parseLock(text))
	for i := 0; i < len(text); i += stride {
		changed := slices.Clone(text)
		changed[i] ^= 1
		if got, err := parseLock(changed); err == nil && !reflect.DeepEqual(got, want) {
			t.Errorf("a change in %q gives another lock", text[max(i-30, 0):i+1])
		}
	}
}

func TestNoChangedByteGivesAnotherLock(t *testing.T) {
	checkChanges(t, newMade(newestVersion).text(), 37)
}

func TestWhatCannotBeVerifiedIsNoted(t *testing.T) {
	m := newMade(newestVersion)
	d := &m.Definition
	d.Creator.Address = fmt.Sprintf("%#x", keccak(nodeKey(0).PubKey().SerializeUncompressed()[1:])[12:])
	d.Operators[1].Address = address(0x33).String()
	m.rehash()
	config := fmt.Sprintf("%#x", []byte(d.ConfigHash))
	d.Creator.ConfigSignature = signAs(0, d.typedHash("CreatorConfigHash", "creator_config_hash", config))
	d.Operators[1].ConfigSignature = make(blob, 2*signatureSize)
	m.seal()
	*m.Aggregate = nil
	notes := strings.Join(must(parseLock(m.text())).Notes, "\n")
	if !strings.Contains(notes, "shares did not sign") || !strings.Contains(notes, "of "+d.Operators[1].Address+" on") {
		t.Errorf("the notes are %q", notes)
	}
}

func overrides(registrations ...registration) []byte {
	var entries []map[string]registration
	for _, r := range registrations {
		entries = append(entries, map[string]registration{"v1": r})
	}
	return must(json.Marshal(entries))
}

func TestLatestFeeRecipientIsKept(t *testing.T) {
	m, dir := newMade(newestVersion), t.TempDir()
	write(t, filepath.Join(dir, LockName), m.text())
	older, newer, newest := m.register(0, 0x44, 999), m.register(1, 0x55, 1001), m.register(1, 0x66, 1002)
	write(t, filepath.Join(dir, overridesName), overrides(older, newest, newer))
	lock := must(ReadLock(filepath.Join(dir, LockName)))
	if lock.Settings[0].FeeRecipient != address(0x11) || lock.Settings[1].FeeRecipient != address(0x66) {
		t.Errorf("the settings are %v", lock.Settings)
	}
	newest.Message.FeeRecipient[0]++
	refused(t, lock.override(overrides(older, newest)), "entry 2 is not signed")
}

// DVNODE_CHARON_LOCKS names a folder with locks that Charon wrote, at any depth. Those named as the samples
// of its encoding are (cluster_lock_…) have random keys, so only their hashes are checked.
func TestCharonsOwnLocks(t *testing.T) {
	root := os.Getenv("DVNODE_CHARON_LOCKS")
	if root == "" {
		t.Skip("DVNODE_CHARON_LOCKS is not set")
	}
	counts := map[string]int{}
	err := filepath.WalkDir(root, func(path string, _ fs.DirEntry, err error) error {
		name := filepath.Base(path)
		if err != nil || !regexp.MustCompile(`lock.*\.json$`).MatchString(name) {
			return err
		}
		var file lockFile
		if err := userfile.Unmarshal(must(os.ReadFile(path)), &file); err != nil {
			return fmt.Errorf("%s: %w", path, err)
		}
		counts[file.Definition.Version]++
		if strings.HasPrefix(name, "cluster_lock_") {
			err = file.checkHashes(must(file.version()))
		} else if lock, readErr := ReadLock(path); readErr != nil {
			err = readErr
		} else if len(lock.Notes) > 0 {
			t.Logf("%s: %q", path, lock.Notes)
		}
		if err != nil {
			t.Errorf("%s: %v", path, err)
		}
		return nil
	})
	if t.Log(counts); err != nil || len(counts) == 0 {
		t.Errorf("found %d versions: %v", len(counts), err)
	}
}

func FuzzLock(f *testing.F) {
	for _, version := range []int{0, 4, 7, newestVersion} {
		f.Add(newMade(version).text())
	}
	f.Fuzz(func(_ *testing.T, text []byte) {
		// The hashes are put right, as a forger would, so that what lies behind them is reached.
		var m made
		if userfile.Unmarshal(text, &m.lockFile) == nil && m.checkCounts() == nil {
			m.version, _ = m.lockFile.version()
			m.rehash()
			text = m.text()
		}
		_, _ = parseLock(text)
	})
}

func FuzzOverrides(f *testing.F) {
	m := newMade(newestVersion)
	lock := must(parseLock(m.text()))
	f.Add(overrides(m.register(0, 0x44, 1001)))
	f.Fuzz(func(t *testing.T, text []byte) {
		if _ = lock.override(text); lock.Settings[1].FeeRecipient != address(0x22) {
			t.Error("a fee recipient changed without its validator's signature")
		}
	})
}
