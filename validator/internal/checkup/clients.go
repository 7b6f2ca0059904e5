package checkup

import (
	"fmt"
	"slices"
	"strings"

	"github.com/alea-dv/dvnode/validator/internal/node"
	"github.com/alea-dv/dvnode/validator/internal/status"
)

// client is a consensus client and the flags that dvnode needs of it, as docs/clients.md has them.
type client struct {
	name, needs, builder string
}

func knownClients() []client {
	return []client{
		{"Lighthouse", "--http", "--builder URL"},
		{"Lodestar", "no flag", "--builder --builder.url URL"},
		{"Nimbus", "--rest", "--payload-builder --payload-builder-url=URL"},
		{"Prysm", "no flag", "--http-mev-relay URL"},
		{
			"Teku", "--rest-api-enabled, this host name in --rest-api-host-allowlist, and " +
				"--beacon-liveness-tracking-enabled for the doppelganger watch", "--builder-endpoint=URL",
		},
	}
}

// Clients names the client of each beacon node that has answered, and the flags that it needs. No route
// tells which flags a node was started with.
func Clients(beacons []status.Beacon, builder bool) (lines []status.Finding) {
	named, clients := map[string]bool{}, knownClients()
	for _, beacon := range beacons {
		if beacon.Version == "" || named[beacon.Name] {
			continue
		}
		named[beacon.Name] = true
		product, _, _ := strings.Cut(beacon.Version, "/")
		i := slices.IndexFunc(clients, func(c client) bool { return strings.EqualFold(c.name, product) })
		if i < 0 {
			lines = append(lines, passed("beacon node %s is none of the clients that dvnode knows, "+
				"and is taken to follow the Beacon API", beacon.Name))
			continue
		}
		needs := "It needs " + clients[i].needs + "."
		if builder {
			needs += " For builders' blocks it needs " + clients[i].builder + "."
		}
		lines = append(lines, found(status.OK, fmt.Sprintf("beacon node %s is %s", beacon.Name, clients[i].name),
			needs))
	}
	return lines
}

// ValidatorClient tells how the operator's own client is. Its faults are among a running node's findings.
func ValidatorClient(address string, live *status.Status) []status.Finding {
	if _, err := node.ValidatorAPIAddress(address); err != nil && address != "" {
		return []status.Finding{failed(err, "Mend the flag, or the key in config.yaml.")}
	}
	switch {
	case live == nil || live.Chain == nil:
		return []status.Finding{found(status.Warn, "the validator client cannot be checked yet",
			"Start the node and its beacon node, and run doctor again.")}
	case live.ValidatorAPI == "":
		return []status.Finding{found(status.Fail, "the running node serves no validator client",
			"Restart it with --validator-api.")}
	case slices.ContainsFunc(live.Findings, func(f status.Finding) bool { return f.Key == status.KeyClient }):
		return nil
	}
	return []status.Finding{passed("the validator client is connected to %s", live.ValidatorAPI)}
}

// RemoteSignerFlags says what Web3Signer needs. Its network cannot be asked for, and a wrong one shows
// only when a registration or an exit is signed.
func RemoteSignerFlags(network string) status.Finding {
	return found(status.OK, "a remote signer holds the shares", fmt.Sprintf(
		"Web3Signer needs `eth2 --network` set to this cluster's (%s), and its own host name in --http-host-allowlist.",
		network))
}
