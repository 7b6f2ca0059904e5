// Package validator is what the dvnode commands do: [Start] runs a node, and each other function is
// one command. It only forwards to the packages under internal, which document the configs' fields.
//
// It is not a library, and exports only what cmd/dvnode and the devnet call.
package validator

import (
	"context"
	"io"

	"github.com/alea-dv/dvnode/validator/internal/checkup"
	"github.com/alea-dv/dvnode/validator/internal/cli"
	"github.com/alea-dv/dvnode/validator/internal/node"
	"github.com/alea-dv/dvnode/validator/internal/peering"
)

type (
	// Config is how one operator runs its node.
	Config = node.Config
	// Links says how this operator reaches the others, where that differs from the cluster file.
	Links = peering.Links
	// Console is where a command speaks to its user. A nil writer discards.
	Console = cli.Console
)

// Node is one running operator. Its methods may be called concurrently.
type Node struct{ running *node.Node }

// Start checks the configuration, opens the keys and ports, and leaves the node
// running until ctx ends. It does not wait for beacon nodes or other operators.
func Start(ctx context.Context, config Config) (*Node, error) {
	running, err := node.Start(ctx, config)
	if err != nil {
		return nil, err
	}
	return &Node{running}, nil
}

// Wait returns once the node has stopped and released everything. The error is nil if its context ended it.
func (n *Node) Wait() error { return n.running.Wait() }

// Ready returns nil if the node can do its full part, and otherwise why it cannot. It is what /readyz says.
func (n *Node) Ready() error { return n.running.Ready() }

// MonitorURL returns the address of the status page.
func (n *Node) MonitorURL() string { return n.running.MonitorURL() }

// Doctor checks all that a node with this configuration depends on, whether or
// not it is running. It writes a line for each check, and fails if one did.
func Doctor(ctx context.Context, out io.Writer, config Config) error {
	return checkup.Doctor(ctx, out, config)
}
