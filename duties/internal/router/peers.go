package router

import (
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/alea-dv/dvnode/internal/bft/quorum"
)

// Links reach the other operators. No method may block. What is urgent never waits behind what is bulk.
type Links interface {
	SendUrgent(to int, payload []byte, expires time.Time)
	SendBulk(to int, payload []byte, expires time.Time)
	Up(operator int) bool
}

// Lane says whether a message may wait for others.
type Lane bool

// The lanes.
const (
	Urgent Lane = false
	Bulk   Lane = true
)

// Peers is the cluster as one operator sees it.
type Peers struct {
	Self  int
	Group quorum.Group
	Links Links
	// Violated is told of a peer's message that no correct operator sends.
	Violated func(operator int, cause error)
}

// Others is every operator but this one.
func (p Peers) Others() (others quorum.Set) {
	for operator := range p.Group.All() {
		if operator != p.Self {
			others.Add(operator)
		}
	}
	return others
}

// Linked is the other operators whose links are up.
func (p Peers) Linked() (linked quorum.Set) {
	for operator := range p.Others().Members() {
		if p.Links.Up(operator) {
			linked.Add(operator)
		}
	}
	return linked
}

// NoQuorum returns an error that names the missing operators, if too few are linked.
func (p Peers) NoQuorum() error {
	if unlinked := p.Others() &^ p.Linked(); unlinked.Len() > p.Group.Faults() {
		return fmt.Errorf("no quorum: there is no link to %s", Name(unlinked))
	}
	return nil
}

// Name writes one or more operators as in "operators 1, 2 and 4".
func Name(operators quorum.Set) string {
	var names []string
	for operator := range operators.Members() {
		names = append(names, strconv.Itoa(operator))
	}
	last := len(names) - 1
	if last < 1 {
		return "operator " + strings.Join(names, "")
	}
	return "operators " + strings.Join(names[:last], ", ") + " and " + names[last]
}
