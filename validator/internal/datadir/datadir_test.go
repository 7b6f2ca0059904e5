package datadir

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/alea-dv/dvnode/p2p"
	"github.com/alea-dv/dvnode/signer/slashing"
	"github.com/alea-dv/dvnode/signer/tbls"
	"github.com/alea-dv/dvnode/validator/internal/cluster"
	"github.com/alea-dv/dvnode/validator/internal/stored"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// newKeys returns the keys that identity has as operator 1 of a new cluster.
func newKeys(identity *p2p.Identity, previous cluster.Hash) Keys {
	identities := []*p2p.Identity{must(p2p.GenerateIdentity()), identity, must(p2p.GenerateIdentity()),
		must(p2p.GenerateIdentity())}
	consensus := must(tbls.DealConsensusKeys(4, 3))
	c := &cluster.Cluster{Previous: previous, ConsensusKey: consensus[0].Public()}
	c.Network = must(cluster.ParseNetwork("hoodi"))
	c.Settings = cluster.Settings{FeeRecipient: cluster.Address{1}, GasLimit: cluster.DefaultGasLimit, Timestamp: 1}
	for i, identity := range identities {
		c.Operators = append(c.Operators, cluster.Operator{Name: NodeName(i), Identity: identity.Public()})
	}
	keys := Keys{Cluster: c, Consensus: consensus[1].Secret()}
	for range 12 { // enough for the files' names to sort out of order
		secret := tbls.GenerateKey()
		validator, shares := cluster.Validator{PublicKey: secret.PublicKey()}, must(tbls.Split(secret, 4, 3))
		for _, share := range shares {
			validator.Shares = append(validator.Shares, share.PublicKey())
		}
		c.Validators, keys.Shares = append(c.Validators, validator), append(keys.Shares, shares[1])
	}
	must(0, c.Seal())
	for i, identity := range identities {
		c.Signatures[i] = c.Sign(identity)
	}
	return keys
}

// newDir returns an operator's directory, in which it does not hold the lock.
func newDir(t *testing.T) (*Dir, *Member) {
	d := &Dir{Path: filepath.Join(t.TempDir(), "node"), Identity: must(p2p.GenerateIdentity())}
	check(t, Create(t.Context(), d.Path, d.Identity, newKeys(d.Identity, cluster.Hash{}), slashing.History{},
		Options{}))
	return d, must(d.Member())
}

func wantOpens(t *testing.T, d *Dir, options Options, c *cluster.Cluster) {
	t.Helper()
	node, err := Open(t.Context(), d.Path, options)
	check(t, err)
	check(t, node.Close())
	if node.Cluster.Hash != c.Hash || node.Self != 1 {
		t.Fatalf("opened as operator %d of %s", node.Self, node.Cluster.Hash)
	}
}

func wantRefused(t *testing.T, d *Dir, options Options, want string) {
	t.Helper()
	if _, err := Open(t.Context(), d.Path, options); err == nil || !strings.Contains(err.Error(), want) {
		t.Fatalf("got %v, want an error with %q", err, want)
	}
}

func TestOnlyTheOwnerCanReadIt(t *testing.T) {
	d, _ := newDir(t)
	check(t, filepath.Walk(d.Path, func(path string, info fs.FileInfo, err error) error {
		if err == nil && info.Mode()&0o077 != 0 {
			return fmt.Errorf("%s has mode %v", path, info.Mode())
		}
		return err
	}))
}

func TestOneProcessAtATime(t *testing.T) {
	d, _ := newDir(t)
	node := must(Open(t.Context(), d.Path, Options{}))
	check(t, os.Remove(d.databasePath()))
	if _, err := Lock(d.Path); !errors.Is(err, ErrInUse) {
		t.Fatalf("got %v", err)
	}
	must(Inspect(d.Path))
	check(t, node.Close())
	wantRefused(t, d, Options{}, "slashing recover")
}

func TestOpenRefusesAnothersFiles(t *testing.T) {
	d, m := newDir(t)
	other, otherMember := newDir(t)
	for _, test := range []struct{ from, to, name, want string }{
		{other.Path, d.Path, identityName, "is not one of cluster"},
		{other.Path, d.Path, clusterName, "is not one of cluster"},
		{other.Path, d.Path, plainPasswordName, "password is wrong"},
		{otherMember.KeysPath(), m.KeysPath(), consensusKeyName, "does not belong"},
		{otherMember.KeysPath(), m.KeysPath(), "shares/keystore-3.json", "does not belong"},
	} {
		path := filepath.Join(test.to, test.name)
		own := must(os.ReadFile(path))
		check(t, os.WriteFile(path, must(os.ReadFile(filepath.Join(test.from, test.name))), 0o600))
		wantRefused(t, d, Options{}, test.want)
		check(t, os.WriteFile(path, own, 0o600))
	}
	wantOpens(t, d, Options{}, m.Cluster)

	check(t, os.Remove(d.databasePath()))
	check(t, slashing.Create(d.databasePath(), [32]byte{1}))
	wantRefused(t, d, Options{}, "another network than hoodi")
}

func TestStagedKeysSignOnlyOnceTheOldAreRetired(t *testing.T) {
	d, old := newDir(t)
	next, stray := newKeys(d.Identity, old.Cluster.Hash), newKeys(d.Identity, cluster.Hash{})
	if d.Activate(next.Cluster) == nil {
		t.Fatal("activated keys that are not on disk")
	}
	if d.Stage(t.Context(), Keys{next.Cluster, next.Consensus, stray.Shares}, Options{}) == nil {
		t.Fatal("staged the wrong shares")
	}
	check(t, d.Stage(t.Context(), next, Options{}))
	check(t, d.Stage(t.Context(), stray, Options{}))
	unsigned := *next.Cluster
	unsigned.Signatures = stray.Cluster.Signatures
	if d.Activate(stray.Cluster) == nil || d.Activate(&unsigned) == nil {
		t.Fatal("activated a cluster that is unrelated or unsigned")
	}
	wantOpens(t, d, Options{}, old.Cluster)

	// As after a crash between the two steps of Activate.
	check(t, d.Retire(old, Reshared))
	wantRefused(t, d, Options{}, "retired by 'dvnode reshare'")
	check(t, d.Reinstate(old))

	for range 2 {
		check(t, d.Activate(next.Cluster))
	}
	wantOpens(t, d, Options{}, next.Cluster)
	if staged := must(d.Staged()); len(staged) != 1 || staged[0].Cluster.Hash != stray.Cluster.Hash {
		t.Fatalf("%d are still staged", len(staged))
	}

	check(t, stored.Replace(filepath.Join(d.Path, clusterName),
		must(cluster.Read(filepath.Join(old.KeysPath(), clusterName)))))
	wantRefused(t, d, Options{}, "retired by 'dvnode reshare'")
	check(t, os.Truncate(old.retiredPath(), 0))
	wantRefused(t, d, Options{}, "retired")
}

func TestCombinedSharesAreNeverReshared(t *testing.T) {
	d, old := newDir(t)
	next := newKeys(d.Identity, old.Cluster.Hash)
	check(t, d.Stage(t.Context(), next, Options{}))
	check(t, d.Retire(old, Combined))
	if d.Activate(next.Cluster) == nil {
		t.Fatal("activated")
	}
	check(t, stored.Replace(filepath.Join(d.Path, clusterName), next.Cluster)) // as if copied from another operator
	wantRefused(t, d, Options{}, "retired by 'dvnode combine'")
}

func TestStagingDoesNotReplaceALostDatabase(t *testing.T) {
	d, old := newDir(t)
	check(t, os.Remove(d.databasePath()))
	next := newKeys(d.Identity, old.Cluster.Hash)
	check(t, d.Stage(t.Context(), next, Options{}))
	check(t, d.Activate(next.Cluster))
	wantRefused(t, d, Options{}, "slashing recover")

	const epoch = 1000
	chain, _ := old.Cluster.Network.Chain()
	must(d.RecoverDatabase(old.Cluster.Network, chain.Genesis.Add((epoch*32+5)*12*time.Second)))
	wantOpens(t, d, Options{}, next.Cluster)
	marks := must(d.Export(next.Cluster)).Validators[next.Cluster.Validators[0].PublicKey]
	if marks.Target != epoch || marks.Slot != epoch*32+31 {
		t.Fatalf("got %+v", marks)
	}
}

func TestSharesLockedBeforeTheCeremony(t *testing.T) {
	d := &Dir{Path: t.TempDir()}
	d.Identity = must(KeepIdentity(d.Path, must(p2p.GenerateIdentity())))
	locked := Options{PasswordFile: filepath.Join(t.TempDir(), "password")}
	check(t, os.WriteFile(locked.PasswordFile, []byte("correct horse\r\n"), 0o600))
	keys := newKeys(d.Identity, cluster.Hash{})
	check(t, d.Stage(t.Context(), keys, locked))
	wantRefused(t, d, Options{}, "no cluster file yet")
	check(t, d.Activate(keys.Cluster))
	wantRefused(t, d, Options{}, "are locked")

	check(t, d.UnlockShares(t.Context(), locked.PasswordFile))
	wantRefused(t, d, locked, "not locked")
	wantOpens(t, d, Options{}, keys.Cluster)
}
