package signer

import (
	"bytes"
	"testing"

	"github.com/attestantio/go-eth2-client/spec/phase0"
)

func TestEndorsementIsTheSameFromARemoteSignerAndBindsEverything(t *testing.T) {
	c := newCluster(4, 1)
	local := Endorser{GenesisForkVersion: phase0.Version{1}, Key: c.validators[0].Shares[0], Secret: c.secrets[0][0]}
	_, config := serve(t, c.secrets[0])
	remote := Endorser{GenesisForkVersion: phase0.Version{1}, Key: local.Key, Remote: must(NewRemote(config))}
	defer remote.Remote.Close()
	statement := []byte("exit")
	endorsement := must(local.Endorse(t.Context(), statement))
	if !local.Verify(statement, endorsement) ||
		!bytes.Equal(endorsement, must(remote.Endorse(t.Context(), statement))) {
		t.Error("the endorsements differ, or do not verify")
	}
	other := local
	other.Key = c.validators[0].Shares[1]
	if local.Verify([]byte("exits"), endorsement) || other.Verify(statement, endorsement) ||
		local.Verify(statement, nil) {
		t.Error("an endorsement verifies for another statement or operator")
	}
	if must(local.message(statement)).SigningRoot() == must(other.message(statement)).SigningRoot() {
		t.Error("two operators sign the same, so their endorsements could be combined")
	}
	if _, err := other.Endorse(t.Context(), statement); err == nil {
		t.Error("endorsed with another operator's key share")
	}
}
