package eth_test

import (
	"errors"
	"path/filepath"
	"testing"
	"time"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties/internal/eth/ethtest"
	"github.com/alea-dv/dvnode/internal/testing/signingserver"
	"github.com/alea-dv/dvnode/signer"
	"github.com/alea-dv/dvnode/signer/slashing"
	"github.com/alea-dv/dvnode/signer/tbls"
)

// A remote signer works out the domain by itself, and an exit's is not that of the fork in force.
func TestRemoteSignerSignsAnExitUnderCapella(t *testing.T) {
	key := tbls.GenerateKey()
	s, server := remoteSigner(t, key)
	for _, capella := range []uint64{0, 5} { // a chain that began in Fulu, and one that forked
		values := ethtest.Values()
		values["CAPELLA_FORK_EPOCH"], values["FULU_FORK_EPOCH"] = capella, capella*3/2
		exit, message, err := ethtest.Spec(t, time.Unix(0, 0), values).Exit(7)
		if err != nil || *exit != (phase0.VoluntaryExit{Epoch: phase0.Epoch(capella), ValidatorIndex: 7}) {
			t.Fatalf("%v, %v", exit, err)
		}
		fork, forkErr := (&phase0.ForkData{CurrentVersion: phase0.Version{3}, GenesisValidatorsRoot: phase0.Root{1}}).
			HashTreeRoot()
		object, objectErr := exit.HashTreeRoot()
		root, err := (&phase0.SigningData{ObjectRoot: object,
			Domain: phase0.Domain(append([]byte{4, 0, 0, 0}, fork[:28]...))}).HashTreeRoot()
		var result signer.Result
		for range 15 { // a busy machine can miss the client's deadline
			if result = s.Sign(t.Context(), []signer.Request{{Message: message}})[0]; s.Health() == nil {
				break
			}
		}
		if err := errors.Join(forkErr, objectErr, err, result.Err); err != nil {
			t.Fatal(err)
		}
		if !key.PublicKey().VerifyShare(tbls.Hash(root[:]), &result.Share) {
			t.Errorf("with Capella at epoch %d, the share is not for the exit that the chain takes", capella)
		}
	}
	if signed := server.Signed(); len(signed) != 1 || signed["VOLUNTARY_EXIT"] < 2 {
		t.Errorf("the server signed %v", signed)
	}
}

func remoteSigner(t *testing.T, share tbls.SecretKey) (*signer.Signer, *signingserver.Server) {
	t.Helper()
	check := func(err error) {
		if err != nil {
			t.Fatal(err)
		}
	}
	server, err := signingserver.Start(signingserver.Config{Keys: []tbls.SecretKey{share}, Dir: t.TempDir()})
	check(err)
	t.Cleanup(server.Close)
	remote, err := signer.NewRemote(signer.RemoteConfig{
		URL: server.URL, CAFile: server.CAFile, CertFile: server.CertFile, KeyFile: server.KeyFile,
	})
	check(err)
	path := filepath.Join(t.TempDir(), "slashing.db")
	check(slashing.Create(path, phase0.Root{}))
	db, err := slashing.Open(path)
	check(err)
	s, err := signer.New(signer.Config{
		Threshold: 1, Validators: []signer.Validator{{Shares: []tbls.PublicKey{share.PublicKey()}}}, Remote: remote,
		Database: db,
	})
	check(err)
	t.Cleanup(func() { _ = s.Close() })
	check(s.Bind(signer.Chain{GenesisValidatorsRoot: phase0.Root{1}, SlotDuration: time.Second, SlotsPerEpoch: 32}))
	return s, server
}
