package cluster

import (
	"encoding/hex"
	"fmt"
	"strings"
	"time"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/internal/userfile"
	"github.com/alea-dv/dvnode/signer/slashing"
)

// Network is the chain that a cluster validates on: one known by name, or any
// other by its genesis fork version.
type Network struct {
	name        string
	forkVersion phase0.Version
	root        phase0.Root
	genesis     int64
	// gnosis marks the networks with Gnosis's preset and deposit contract.
	gnosis bool
}

func namedNetworks() []Network {
	named := func(name string, forkVersion phase0.Version, genesis int64, gnosis bool, root string) Network {
		decoded, _ := hex.DecodeString(root)
		return Network{name, forkVersion, phase0.Root(decoded), genesis, gnosis}
	}
	return []Network{
		named("mainnet", phase0.Version{0x00, 0x00, 0x00, 0x00}, 1606824023, false,
			"4b363db94e286120d76eb905340fdd4e54bfe9f06bf33ff6cf5ad27f511bfe95"),
		named("hoodi", phase0.Version{0x10, 0x00, 0x09, 0x10}, 1742213400, false,
			"212f13fc4df078b6cb7db228f1c8307566dcecf900867401a92023d7ba99cb5f"),
		named("sepolia", phase0.Version{0x90, 0x00, 0x00, 0x69}, 1655733600, false,
			"d8ea171f3c94aea21ebc42a1ed61052acf3f9209c00e4efbaaddac09ed9b8078"),
		named("gnosis", phase0.Version{0x00, 0x00, 0x00, 0x64}, 1638993340, true,
			"f5dcb5564e829aab27264b9becd5dfaa017085611224cb3036f573368dbb9d47"),
		named("chiado", phase0.Version{0x00, 0x00, 0x00, 0x6f}, 1665396300, true,
			"9d642dac73058fbf39c0ae41ab1e34e4d889043cb199851ded7095bc99eb4c1e"),
	}
}

// ParseNetwork reads a network's name or genesis fork version. A fork version
// never stands for a named network, because test chains reuse mainnet's.
func ParseNetwork(text string) (Network, error) {
	name := strings.ToLower(strings.TrimSpace(text))
	for _, network := range namedNetworks() {
		if network.name == name {
			return network, nil
		}
	}
	var version phase0.Version
	if userfile.FixedHex(version[:], []byte(name)) != nil {
		return Network{}, fmt.Errorf("%.40q is not a network; use mainnet, hoodi, sepolia, gnosis, chiado, "+
			"or a genesis fork version such as 0x00000001", text)
	}
	return Network{name: fmt.Sprintf("%#x", version[:]), forkVersion: version}, nil
}

// NetworkName returns the name of the network with a genesis fork version, or else that version as text.
func NetworkName(version phase0.Version) string {
	for _, network := range namedNetworks() {
		if network.forkVersion == version {
			return network.name
		}
	}
	return fmt.Sprintf("%#x", version[:])
}

// ForkVersion returns the genesis fork version.
func (n Network) ForkVersion() phase0.Version { return n.forkVersion }

// GenesisValidatorsRoot returns the root of a named network. That of any other
// is zero here, and is pinned in the slashing database at first sight.
func (n Network) GenesisValidatorsRoot() phase0.Root { return n.root }

// Chain returns a named network's clock, for commands that have no beacon node to ask.
func (n Network) Chain() (chain slashing.Chain, known bool) {
	chain = slashing.Chain{
		GenesisValidatorsRoot: n.root, Genesis: time.Unix(n.genesis, 0), SlotDuration: 12 * time.Second,
		SlotsPerEpoch: 32,
	}
	if n.gnosis {
		chain.SlotDuration, chain.SlotsPerEpoch = 5*time.Second, 16
	}
	return chain, n.genesis != 0
}

// Coin returns what is staked. A network that is given by its fork version counts in ETH.
func (n Network) Coin() Coin {
	if n.gnosis {
		return Coin{"GNO", 32 * ether}
	}
	return Coin{"ETH", ether}
}

// GasLimit returns the one that the network's validators usually ask for.
func (n Network) GasLimit() uint64 {
	if n.gnosis {
		return 17_000_000
	}
	return DefaultGasLimit
}

// depositName names the network on which a deposit for n is valid.
func (n Network) depositName() string {
	if name := NetworkName(n.forkVersion); !strings.HasPrefix(name, "0x") {
		return name
	}
	return "custom"
}

func (n Network) String() string { return n.name }

// MarshalText implements encoding.TextMarshaler.
func (n Network) MarshalText() ([]byte, error) { return []byte(n.name), nil }

// UnmarshalText is ParseNetwork.
func (n *Network) UnmarshalText(text []byte) (err error) {
	*n, err = ParseNetwork(string(text))
	return err
}
