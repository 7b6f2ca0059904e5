package realclients

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"maps"
	"math/big"
	"slices"
	"strings"
	"time"

	"github.com/attestantio/go-eth2-client/spec/fulu"
	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/signer/tbls"
)

const (
	chainID       = 1337 // prysmctl's choice for the execution genesis
	slotsPerEpoch = 32
	// The client's own validators come first, and then the cluster's. Neither half finalizes without the other.
	ownValidators     = 32
	clusterValidators = 32
	validators        = ownValidators + clusterValidators

	configFile           = "config.yaml"
	genesisFile          = "genesis.ssz"
	executionGenesisFile = "genesis.json"
	jwtFile              = "jwt.hex"

	clusterRecipient  address = "0x1111111111111111111111111111111111111111"
	ownRecipient      address = "0x2222222222222222222222222222222222222222"
	wrongRecipient    address = "0x3333333333333333333333333333333333333333" // the beacon nodes' default
	withdrawalAddress address = "0x4444444444444444444444444444444444444444"

	genesisForkVersion = 0x20000d00
)

func inCluster(validator number) bool { return validator >= ownValidators }

// clock is the chain's time.
type clock struct {
	genesis time.Time
	slot    time.Duration
}

func (c clock) start(slot number) time.Time { return c.genesis.Add(time.Duration(slot) * c.slot) }

// chainConfig is mainnet's, but for the slot time, the forks, and validators that may exit at once.
func chainConfig(slot time.Duration) []byte {
	config := fmt.Appendf(nil, `PRESET_BASE: mainnet
CONFIG_NAME: loopback
SECONDS_PER_SLOT: %d
SLOT_DURATION_MS: %d
SHARD_COMMITTEE_PERIOD: 0
TERMINAL_TOTAL_DIFFICULTY: 0
DEPOSIT_CHAIN_ID: %[3]d
DEPOSIT_NETWORK_ID: %[3]d
DEPOSIT_CONTRACT_ADDRESS: 0x4242424242424242424242424242424242424242
GENESIS_FORK_VERSION: %#x
GLOAS_FORK_VERSION: %#x
`, slot/time.Second, slot.Milliseconds(), chainID, genesisForkVersion, genesisForkVersion+7)
	for i, fork := range []string{"ALTAIR", "BELLATRIX", "CAPELLA", "DENEB", "ELECTRA", "FULU"} {
		config = fmt.Appendf(config, "%s_FORK_VERSION: %#x\n%[1]s_FORK_EPOCH: 0\n", fork, genesisForkVersion+1+i)
	}
	return config
}

// writeGenesis writes the files that the clients start from. The cluster's validators come in by the deposit data
// that dvnode made, so the client verifies that too.
func writeGenesis(w *workspace, c clock, clusterDeposits []byte, funded ...address) {
	w.write(configFile, chainConfig(c.slot))
	w.write(jwtFile, []byte(hex.EncodeToString(tbls.GenerateKey().Bytes())))
	generate := func(flags ...string) {
		w.run(w.client("prysmctl"), append([]string{
			"testnet", "generate-genesis", "--fork", "fulu", "--genesis-time", fmt.Sprint(c.genesis.Unix()),
			"--chain-config-file", w.path(configFile),
			"--output-ssz", w.path(genesisFile), "--geth-genesis-json-out", w.path(executionGenesisFile),
		}, flags...)...)
	}

	// A first run gives an execution genesis with the forks and the deposit contract, to which the rest is added.
	generate("--num-validators", "1")
	var execution, accounts map[string]json.RawMessage
	check(w.T, json.Unmarshal(w.read(executionGenesisFile), &execution))
	check(w.T, json.Unmarshal(execution["alloc"], &accounts))
	maps.Copy(accounts, systemContracts(w))
	for _, account := range funded {
		accounts[string(account)] = json.RawMessage(`{"balance": "1000000000000000000000"}`)
	}
	execution["alloc"] = encode(w, accounts)
	execution["difficulty"], execution["baseFeePerGas"] = encode(w, "0x0"), encode(w, number(gwei).hex())

	var deposits []json.RawMessage
	check(w.T, json.Unmarshal(clusterDeposits, &deposits))
	generate("--num-validators", fmt.Sprint(validators),
		"--deposit-json-file", w.write("deposits.json", encode(w, append(ownDeposits(w), deposits...))),
		"--geth-genesis-json-in", w.write(executionGenesisFile, encode(w, execution)))

	// prysmctl leaves the proposers of the first two epochs at validator 0. Let the two halves take turns.
	var state fulu.BeaconState
	check(w.T, state.UnmarshalSSZ(w.read(genesisFile)))
	if len(state.Validators) != validators {
		w.Fatalf("the client took %d of %d deposits", len(state.Validators), validators)
	}
	for slot := range state.ProposerLookahead {
		state.ProposerLookahead[slot] = phase0.ValidatorIndex(slot/2%ownValidators + slot%2*ownValidators)
	}
	encoded, err := state.MarshalSSZ()
	check(w.T, err)
	w.write(genesisFile, encoded)
}

func ownDeposits(w *workspace) (deposits []json.RawMessage) {
	root := func(of interface{ HashTreeRoot() ([32]byte, error) }) phase0.Root {
		root, err := of.HashTreeRoot()
		check(w.T, err)
		return root
	}
	version := phase0.Version(binary.BigEndian.AppendUint32(nil, genesisForkVersion))
	fork := root(&phase0.ForkData{CurrentVersion: version})
	domain := phase0.Domain(append([]byte{3, 0, 0, 0}, fork[:28]...))
	credentials := slices.Concat([]byte{1}, make([]byte, 11), withdrawalAddress.bytes())
	for i := range uint32(ownValidators) {
		key := interopKey(w, i)
		public := phase0.BLSPubKey(key.PublicKey())
		message := &phase0.DepositMessage{PublicKey: public, WithdrawalCredentials: credentials, Amount: 32e9}
		signed := root(&phase0.SigningData{ObjectRoot: root(message), Domain: domain})
		signature := phase0.BLSSignature(key.Sign(signed[:]))
		dataRoot := root(&phase0.DepositData{
			PublicKey: public, WithdrawalCredentials: credentials, Amount: message.Amount, Signature: signature,
		})
		deposits = append(deposits, fmt.Appendf(nil, `{
			"pubkey": "%x", "withdrawal_credentials": "%x", "amount": %d, "signature": "%x", "deposit_data_root": "%x"
		}`, public[:], credentials, message.Amount, signature[:], dataRoot[:]))
	}
	return deposits
}

// interopKey derives the well-known test key that a validator client has for an index.
func interopKey(w *workspace, index uint32) tbls.SecretKey {
	order, _ := new(big.Int).SetString("73eda753299d7d483339d80809a1d80553bda402fffe5bfeffffffff00000001", 16)
	hash := sha256.Sum256(append(binary.LittleEndian.AppendUint32(nil, index), make([]byte, 28)...))
	slices.Reverse(hash[:])
	scalar := new(big.Int).SetBytes(hash[:])
	key, err := tbls.ParseSecretKey(scalar.Mod(scalar, order).FillBytes(hash[:]))
	check(w.T, err)
	return key
}

func encode[T any](w *workspace, value T) json.RawMessage {
	text, err := json.Marshal(value)
	check(w.T, err)
	return text
}

func (a address) bytes() []byte { return fromHex(string(a)) }

func fromHex(text string) []byte {
	decoded, _ := hex.DecodeString(strings.TrimPrefix(text, "0x"))
	return decoded
}
