package realclients

import (
	"encoding/json"
	"fmt"
)

// executionClient is a running go-ethereum.
type executionClient struct {
	*process
	url    string
	engine string
}

// gethConfig closes the port for peers, which no flag can keep on loopback.
const gethConfig = `[Node.P2P]
ListenAddr = ""
NoDial = true
`

// startGeth starts a node that has no peers: it gets blocks from its beacon node, and transactions from the test.
func startGeth(w *workspace, name string) *executionClient {
	httpPort, enginePort := w.port(), w.port()
	w.run(w.client("geth"), "init", "--datadir", w.path(name), w.path(executionGenesisFile))
	p := w.launch(name, w.client("geth"),
		"--datadir", w.path(name), "--networkid", fmt.Sprint(chainID), "--syncmode", "full", "--cache", "128",
		"--config", w.write("geth.toml", []byte(gethConfig)), "--ipcdisable",
		"--nodiscover", "--bootnodes=", "--discovery.dns=", "--nat", "none", "--maxpeers", "0",
		"--http", "--http.addr", "127.0.0.1", "--http.port", httpPort,
		"--authrpc.addr", "127.0.0.1", "--authrpc.port", enginePort, "--authrpc.jwtsecret", w.path(jwtFile),
	)
	e := &executionClient{process: p, url: "http://127.0.0.1:" + httpPort, engine: "http://127.0.0.1:" + enginePort}
	e.await(func() error {
		_, err := call[number](e, "eth_blockNumber")
		return err
	})
	return e
}

// systemContracts returns the accounts that the protocol calls in every block.
func systemContracts(w *workspace) map[string]json.RawMessage {
	var genesis struct{ Alloc map[string]json.RawMessage }
	check(w.T, json.Unmarshal(w.run(w.client("geth"), "--dev", "dumpgenesis"), &genesis))
	return genesis.Alloc
}

func (e *executionClient) balance(account address, block number) number {
	e.w.Helper()
	wei, err := call[number](e, "eth_getBalance", account, block.hex())
	check(e.w.T, err)
	return wei
}

// tips returns what a block's transactions owe its fee recipient, in wei.
func (e *executionClient) tips(block, baseFee number) (wei number) {
	e.w.Helper()
	receipts, err := call[[]struct{ GasUsed, EffectiveGasPrice number }](e, "eth_getBlockReceipts", block.hex())
	check(e.w.T, err)
	for _, r := range receipts {
		wei += r.GasUsed * (r.EffectiveGasPrice - baseFee)
	}
	return wei
}
