package ceremony

// Two reshares of one cluster must never both come into force. Each takes a threshold of the old operators, so they
// share a correct one. That operator pledges itself to the first just before the step after which the others can finish
// without it, and joins a second only if that leaves the first too few operators to sign.
//
// No message is needed to prove that. A directory can finish only the ceremony that its journal names, and a ceremony
// commits only once the journal of every participant names it.

import (
	"fmt"

	"github.com/alea-dv/dvnode/internal/bft/quorum"
	"github.com/alea-dv/dvnode/p2p"
	"github.com/alea-dv/dvnode/validator/internal/cluster"
)

// pledge is a cluster that may come into force without another word from this participant.
type pledge struct {
	Cluster   cluster.Hash `json:"cluster"`
	Operators []pledgee    `json:"operators"`
}

type pledgee struct {
	Name     string             `json:"name"`
	Identity p2p.PublicIdentity `json:"identity"`
}

func pledgeTo(hash cluster.Hash, operators []cluster.Operator) *pledge {
	p := &pledge{Cluster: hash}
	for _, operator := range operators {
		p.Operators = append(p.Operators, pledgee{operator.Name, operator.Identity})
	}
	return p
}

// check refuses a plan that would leave the pledged cluster a threshold of operators. It counts on f of those that take
// part being faulty, and keeping their shares. A nil pledge allows any plan.
func (p *pledge) check(plan *Plan) error {
	if p == nil {
		return nil
	}
	if len(p.Operators) == 0 {
		return fmt.Errorf("cluster %s may have come into force, and the dvnode that helped to make it did not "+
			"note its operators; run that plan once more, which notes them even if nobody else comes",
			p.Cluster.Short())
	}
	var absent []cluster.Operator
	participants := cluster.Terms{Operators: plan.Participants()}
	for _, o := range p.Operators {
		if _, takesPart := participants.Index(o.Identity); !takesPart {
			absent = append(absent, cluster.Operator{Name: o.Name})
		}
	}
	group := quorum.Group(len(p.Operators))
	if lacking := len(absent) + group.Faults() - group.Quorum() + 1; lacking > 0 {
		return fmt.Errorf("this operator has signed off on cluster %s, which could still come into force beside this "+
			"plan's and get the validators slashed; finish that ceremony, or write a plan in which %d more of %s "+
			"take part", p.Cluster.Short(), lacking, nameList(absent))
	}
	return nil
}

// pledge is on disk before this participant says what lets the others finish: an operator's signature on the cluster
// file, or a helper's word that it has retired its shares.
func (r *run) pledge() error {
	if r.Plan.Previous == nil && r.Plan.Origin == nil { // New keys have no rival.
		return nil
	}
	r.journal.Pledge = pledgeTo(r.journal.Cluster, r.Plan.Operators)
	return r.record(committed)
}

// assumePledge is for a journal of the first release, which does not say whether the signature has left.
func (r *run) assumePledge() error {
	if r.journal.KeepsPledges || r.journal.Step != committed || r.journal.Previous == (cluster.Hash{}) {
		return nil
	}
	if r.resumes() {
		return r.pledge()
	}
	r.journal.Pledge = &pledge{Cluster: r.journal.Cluster}
	staged, err := r.staged()
	if staged != nil {
		r.journal.Pledge = pledgeTo(r.journal.Cluster, staged.Cluster.Operators)
	}
	return err
}
