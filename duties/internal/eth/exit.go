package eth

import (
	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/signer"
)

// ExitMessage is signed under Capella's domain, whatever the exit's epoch and the present fork (EIP-7044).
func (s *Spec) ExitMessage(exit *phase0.VoluntaryExit) (*signer.Message, error) {
	message, err := s.objectMessage(domainExit, s.FirstSlot(s.capellaEpoch), exit)
	if err != nil {
		return nil, err
	}
	message.Domain = domain(domainExit, s.capellaVersion, s.GenesisValidatorsRoot)
	message.Fork = phase0.Fork{
		PreviousVersion: s.capellaVersion, CurrentVersion: s.capellaVersion, Epoch: s.capellaEpoch,
	}
	return message, nil
}

// Exit returns the exit that the first release signs, which has Capella's epoch, and its message.
func (s *Spec) Exit(index phase0.ValidatorIndex) (*phase0.VoluntaryExit, *signer.Message, error) {
	exit := &phase0.VoluntaryExit{Epoch: s.capellaEpoch, ValidatorIndex: index}
	message, err := s.ExitMessage(exit)
	return exit, message, err
}

// OldestExitEpoch returns the epoch since which the gossip topics have been as they are in this one. An exit with an
// earlier epoch is valid, but Lodestar publishes it on the topic of that epoch, which nobody follows any more, and
// Teku rejects it on the present topic. A change of the blob limit renames the topics as a fork does.
func (s *Spec) OldestExitEpoch(now phase0.Epoch) phase0.Epoch {
	oldest := s.forkAt(now).Epoch
	for _, change := range s.blobChanges {
		if change <= now {
			oldest = max(oldest, change)
		}
	}
	return oldest
}
