package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strconv"
	"strings"
	"syscall"

	"github.com/alea-dv/dvnode/duties"
	"github.com/alea-dv/dvnode/internal/sockets"
	"github.com/alea-dv/dvnode/signer"
	"github.com/alea-dv/dvnode/validator/internal/status"
)

// ValidatorAPIAddress reads --validator-api. Without a host it means loopback.
func ValidatorAPIAddress(text string) (string, error) {
	text = strings.TrimSpace(text)
	if !strings.Contains(text, ":") {
		text = ":" + text
	}
	host, port, err := net.SplitHostPort(text)
	if _, portErr := strconv.ParseUint(port, 10, 16); err != nil || portErr != nil {
		return "", errors.New("--validator-api is not HOST:PORT; write it as in 127.0.0.1:3600, with nothing in front")
	}
	return net.JoinHostPort(cmp.Or(host, "127.0.0.1"), port), nil
}

// openValidatorAPI takes the port for the operator's validator client, if it has one.
func (n *Node) openValidatorAPI(ctx context.Context) error {
	if n.config.ValidatorAPI == "" {
		return nil
	}
	address, err := ValidatorAPIAddress(n.config.ValidatorAPI)
	if err != nil {
		return err
	}
	listener, err := sockets.Listen(ctx, address)
	if errors.Is(err, syscall.EADDRINUSE) {
		return fmt.Errorf("the address %s is in use; stop what holds it, or give another with --validator-api", address)
	} else if err != nil {
		return fmt.Errorf("cannot listen for the validator client (%w); "+
			"give --validator-api an address of this machine", err)
	}
	n.validatorAPI = &duties.ValidatorAPI{Listener: listener}
	for _, validator := range n.keys.Cluster.Validators {
		n.validatorAPI.Keys = append(n.validatorAPI.Keys, signer.Validator(validator))
	}
	if bound, _ := netip.ParseAddrPort(listener.Addr().String()); !bound.Addr().IsLoopback() {
		n.config.Logger.Warn("the validator API has no authentication, so let only the validator client reach it",
			"address", address)
	}
	return nil
}

// showClient adds what is wrong with the operator's validator client.
func (n *Node) showClient(s *status.Status, engine duties.Status) {
	if n.validatorAPI == nil {
		return
	}
	s.ValidatorAPI = n.validatorAPI.Listener.Addr().String()
	if engine.ValidatorClient == nil {
		return
	}
	finding := status.Finding{
		Level: status.Warn, Key: status.KeyClient, Text: status.Sentence(engine.ValidatorClient),
		Remedy: "Run it with the keystores of dvnode shares export, in its distributed mode, and with http://" +
			s.ValidatorAPI + " as its only beacon node. Its log says more: see docs/validator-client.md.",
	}
	if errors.Is(engine.Problem, engine.ValidatorClient) {
		finding.Level = status.Fail
	}
	s.Warnings = append(s.Warnings, finding)
}
