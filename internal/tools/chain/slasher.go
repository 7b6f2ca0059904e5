package chain

import (
	"fmt"
	"slices"

	"github.com/attestantio/go-eth2-client/spec/phase0"
)

// slasher sees every validly signed vote and block, whether or not the chain accepts it.
type slasher struct {
	votes    map[phase0.ValidatorIndex][]vote
	blocks   map[proposal][]phase0.Root
	offences []string
}

type vote struct {
	source, target phase0.Epoch
	root           phase0.Root
}

type proposal struct {
	proposer phase0.ValidatorIndex
	slot     phase0.Slot
}

func newSlasher() slasher {
	return slasher{votes: map[phase0.ValidatorIndex][]vote{}, blocks: map[proposal][]phase0.Root{}}
}

func (s *slasher) sawVote(voters []phase0.ValidatorIndex, data *phase0.AttestationData, root phase0.Root) {
	cast := vote{data.Source.Epoch, data.Target.Epoch, root}
	for _, voter := range voters {
		if slices.Contains(s.votes[voter], cast) {
			continue
		}
		for _, earlier := range s.votes[voter] {
			if earlier.target == cast.target || earlier.surrounds(cast) || cast.surrounds(earlier) {
				s.offences = append(s.offences,
					fmt.Sprintf("validator %d voted from epoch %d to %d, and differently from %d to %d",
						voter, earlier.source, earlier.target, cast.source, cast.target))
				break
			}
		}
		s.votes[voter] = append(s.votes[voter], cast)
	}
}

func (v vote) surrounds(other vote) bool { return v.source < other.source && other.target < v.target }

func (s *slasher) sawBlock(proposer phase0.ValidatorIndex, slot phase0.Slot, root phase0.Root) {
	key := proposal{proposer, slot}
	if slices.Contains(s.blocks[key], root) {
		return
	}
	if len(s.blocks[key]) > 0 {
		s.offences = append(s.offences, fmt.Sprintf("validator %d signed two blocks for slot %d", proposer, slot))
	}
	s.blocks[key] = append(s.blocks[key], root)
}
