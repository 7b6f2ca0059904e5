package clustertest_test

import (
	"bytes"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/alea-dv/dvnode/internal/tools/chain"
	"github.com/alea-dv/dvnode/validator/internal/clustertest"
	"github.com/alea-dv/dvnode/validator/internal/ops"
)

func TestNodeRefusesToStartWrongly(t *testing.T) {
	t.Parallel()
	clustertest.Run(t, clustertest.Setup{Validators: 2, Manual: true}, func(c *clustertest.Cluster) {
		o := c.Operators[0]
		refuses := func(cause string) {
			c.Helper()
			err := o.TryStart()
			if err == nil {
				err = o.Wait()
			}
			if err == nil || strings.Contains(err.Error(), "\n") || !strings.Contains(err.Error(), cause) {
				c.Errorf("want one sentence with %q, and got: %v", cause, err)
			}
		}
		find := func(o *clustertest.Operator, pattern string) string {
			found, _ := filepath.Glob(filepath.Join(o.Config.DataDir, pattern))
			if len(found) == 0 {
				c.Fatalf("%s holds no %s", o, pattern)
			}
			return found[0]
		}
		refusesFile := func(pattern, cause string, edit func([]byte) []byte) {
			c.Helper()
			original, err := os.ReadFile(find(o, pattern))
			c.Check(err)
			c.Check(os.WriteFile(find(o, pattern), edit(original), 0o600))
			refuses(cause)
			c.Check(os.WriteFile(find(o, pattern), original, 0o600))
		}
		refusesFile("cluster.json", "cluster.json", func(text []byte) []byte { return text[:len(text)/2] })
		refusesFile("cluster.json", "cluster.json", func(text []byte) []byte {
			return bytes.ReplaceAll(bytes.ToLower(text), []byte(clustertest.FeeRecipient), []byte(thief))
		})
		const keystore = "keys/*/shares/keystore-0.json"
		refusesFile(keystore, "keystore-0", func([]byte) []byte {
			foreign, err := os.ReadFile(find(c.Operators[1], keystore))
			c.Check(err)
			return foreign
		})
		refusesFile("shares-password.txt", "password", func([]byte) []byte { return []byte("not the password") })

		o.Config.Listen = []string{"127.0.0.1:port"}
		refuses("--listen")
		o.Config.Listen = nil

		// Another fork version is known to be wrong at once; another genesis, once the first is pinned.
		refusesChain := func(config chain.Config) {
			c.Helper()
			config.SlotTime, config.Genesis, config.Endpoints, config.House = clustertest.SlotTime,
				c.Chain.SlotStart(0), 1, 8
			config.Listen = func(int) (net.Listener, error) {
				return c.Sockets.Listen(c.Context(), "tcp", "127.77.2.1:1")
			}
			other, err := chain.Start(config)
			c.Check(err)
			defer other.Close()
			own := o.Config.Beacons
			o.Config.Beacons = []string{other.Endpoints()[0].URL}
			refuses("chain")
			o.Config.Beacons = own
		}
		refusesChain(chain.Config{Preset: chain.Minimal})
		startAll(c.Operators[:3])
		o.AwaitReady()
		o.Stop()
		refusesChain(chain.Config{Preset: chain.Mainnet, Seed: 1})
	})
}

// The nodes start in the worst order, and one validator has signed in this epoch already.
func TestNodesWaitForEachOtherAndOneRefusalCostsNoOther(t *testing.T) {
	t.Parallel()
	setup := clustertest.Setup{Preset: chain.Minimal, Validators: 16, House: 4, FirstSlot: 15, Manual: true}
	clustertest.Run(t, setup, func(c *clustertest.Cluster) {
		history := filepath.Join(c.TempDir(), "history.json")
		c.Check(os.WriteFile(history, fmt.Appendf(nil, `{
			"metadata": {"interchange_format_version": "5", "genesis_validators_root": %q},
			"data": [{"pubkey": %q, "signed_blocks": [], "signed_attestations": [{"source_epoch": "0", "target_epoch": "2"}]}]
		}`, c.Chain.GenesisValidatorsRoot().String(), c.Validators[0].PublicKey.String()), 0o600))
		for _, o := range c.Operators {
			o.Do(func(cmd clustertest.Command) error { return ops.ImportSlashing(cmd.Dir, history, cmd.Console) })
		}
		c.SetBeacons(chain.Faults{Down: true})
		c.Operators[0].Start()
		c.Until(15)
		c.Says(c.Operators[0].NotReady(), "beacon")
		c.SetBeacons(chain.Faults{})
		startAll(c.Operators[1:])
		c.Until(24)
		missed := c.Peek(16, 23).Attestation.Missed
		if refused := uint64(c.Setup.House); len(missed) != 1 || missed[0].Validator != refused {
			c.Errorf("want only validator %d to miss, and got %v", refused, missed)
		}
	})
}
