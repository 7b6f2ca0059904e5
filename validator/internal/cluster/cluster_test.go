package cluster

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/alea-dv/dvnode/oneshot"
	"github.com/alea-dv/dvnode/p2p"
	"github.com/alea-dv/dvnode/signer/tbls"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func wantError(t *testing.T, err error, want string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("got %v, want an error with %q", err, want)
	}
}

func identity(i int) *p2p.Identity {
	return must(p2p.NewIdentity(bytes.Repeat([]byte{byte(i)}, 32)))
}

func address(port int) p2p.Address { return must(p2p.ParseAddress(fmt.Sprint("127.0.0.1:", port))) }

func sampleTerms() Terms {
	terms := Terms{Network: must(ParseNetwork("hoodi")), Settings: Settings{Address{1}, DefaultGasLimit, 1_700_000_000,
		[]Override{{GasLimit: minGasLimit, Validators: []int{0}}}}}
	for i := range 4 {
		terms.Operators = append(terms.Operators,
			Operator{fmt.Sprint("node", i), identity(i).Public(), []p2p.Address{address(9000 + i)}})
	}
	return terms
}

func sampleFile(validators int) []byte {
	c := &Cluster{Terms: sampleTerms(), ConsensusKey: must(tbls.DealConsensusKeys(4, 3))[0].Public()}
	for i := range validators {
		key := tbls.PublicKey{byte(i), byte(i >> 8), byte(i >> 16)}
		c.Validators = append(c.Validators, Validator{key, []tbls.PublicKey{{1}, {2}, {3}, {4}}})
	}
	must(0, c.Seal())
	for i := range c.Signatures {
		c.Signatures[i] = c.Sign(identity(i))
	}
	return must(c.Encode())
}

func TestEveryFieldIsSigned(t *testing.T) {
	file := sampleFile(2)
	for name, edit := range map[string]func(*Cluster){
		"previous":         func(c *Cluster) { c.Previous[0]++ },
		"network":          func(c *Cluster) { c.Network = must(ParseNetwork("0x10000910")) },
		"auth":             func(c *Cluster) { c.Auth = p2p.BLS },
		"mode":             func(c *Cluster) { c.Mode = oneshot.Paper },
		"fee recipient":    func(c *Cluster) { c.Settings.FeeRecipient[19]++ },
		"gas limit":        func(c *Cluster) { c.Settings.GasLimit++ },
		"timestamp":        func(c *Cluster) { c.Settings.Timestamp++ },
		"override":         func(c *Cluster) { c.Settings.Overrides[0].FeeRecipient[0]++ },
		"override's limit": func(c *Cluster) { c.Settings.Overrides[0].GasLimit++ },
		"overridden":       func(c *Cluster) { c.Settings.Overrides[0].Validators[0]++ },
		"name":             func(c *Cluster) { c.Operators[1].Name = "other" },
		"identity":         func(c *Cluster) { c.Operators[1].Identity = identity(9).Public() },
		"address":          func(c *Cluster) { c.Operators[1].Addresses[0] = address(1) },
		"split":            func(c *Cluster) { c.Split = true },
		"consensus key":    func(c *Cluster) { c.ConsensusKey.Key[5]++ },
		"consensus share":  func(c *Cluster) { c.ConsensusKey.Shares[3][5]++ },
		"validator":        func(c *Cluster) { c.Validators[1].PublicKey[47]++ },
		"share":            func(c *Cluster) { c.Validators[1].Shares[3][47]++ },
		"one fewer":        func(c *Cluster) { c.Validators = c.Validators[:1] },
		"order":            func(c *Cluster) { c.Validators[0], c.Validators[1] = c.Validators[1], c.Validators[0] },
	} {
		t.Run(name, func(t *testing.T) {
			c := must(Parse(file))
			edit(c)
			_, err := Parse(must(c.Encode()))
			wantError(t, err, "does not match its hash")
			c.Hash = c.contentHash()
			wantError(t, c.Verify(), "did not sign")
		})
	}
}

func TestEveryOperatorMustSign(t *testing.T) {
	c := must(Parse(sampleFile(1)))
	c.Signatures[3] = c.Signatures[2]
	wantError(t, c.Verify(), "node3, did not sign")
	c.Signatures = c.Signatures[:3]
	wantError(t, c.Verify(), "3 signatures for 4")
}

func TestOtherFormatsAndVersionsAreNamed(t *testing.T) {
	for text, want := range map[string]string{
		`{"format":"dvnode-cluster","version":2,"validators":7}`: "upgrade dvnode",
		`{"format":"dvnode-definition","version":1}`:             `"dvnode-definition" file`,
		`{"format":"dvnode-cluster"}`:                            "no version",
		`{}`:                                                     "not a dvnode-cluster file",
	} {
		_, err := Parse([]byte(text))
		wantError(t, err, want)
	}
}

func TestSealRefuses(t *testing.T) {
	file := sampleFile(2)
	for want, edit := range map[string]func(*Cluster){
		"at least 4 operators":   func(c *Cluster) { c.Operators = c.Operators[:3] },
		"at least one validator": func(c *Cluster) { c.Validators = nil },
		"same identity":          func(c *Cluster) { c.Operators[1].Identity = c.Operators[0].Identity },
		"both named":             func(c *Cluster) { c.Operators[1].Name = "NODE0" },
		"both have the address":  func(c *Cluster) { c.Operators[1].Addresses = c.Operators[0].Addresses },
		"operator's name":        func(c *Cluster) { c.Operators[1].Name = "a\x1b[2Jb" },
		"not plausible":          func(c *Cluster) { c.Settings.GasLimit = 60 },
		"gas limit of 7":         func(c *Cluster) { c.Settings.Overrides[0].GasLimit = 7 },
		"no such validator":      func(c *Cluster) { c.Settings.Overrides[0].Validators[0] = 2 },
		"not shared 3 of 4":      func(c *Cluster) { c.ConsensusKey.Threshold = 2 },
		"listed twice":           func(c *Cluster) { c.Validators[1] = c.Validators[0] },
		"3 shares for 4":         func(c *Cluster) { c.Validators[1].Shares = c.Validators[1].Shares[:3] },
	} {
		c := must(Parse(file))
		edit(c)
		wantError(t, c.Seal(), want)
	}
	if err := CheckSize(13, 100_001); err != nil {
		t.Error(err)
	}
}

func TestNetworks(t *testing.T) {
	mainnet, lookalike := must(ParseNetwork(" Mainnet")), must(ParseNetwork("00000000"))
	if mainnet.ForkVersion() != lookalike.ForkVersion() || mainnet.GenesisValidatorsRoot().IsZero() ||
		!lookalike.GenesisValidatorsRoot().IsZero() || lookalike.String() != "0x00000000" {
		t.Errorf("got %#v and %#v", mainnet, lookalike)
	}
	for _, text := range []string{"", "holesky", "0x1", "0x0000000001"} {
		_, err := ParseNetwork(text)
		wantError(t, err, "not a network")
	}
}

func TestAddressChecksum(t *testing.T) {
	const checked = "0x00000000219ab540356cBB839Cbe05303d7705Fa" // mainnet's deposit contract
	for _, text := range []string{checked, checked[2:], strings.ToLower(checked), strings.ToUpper(checked),
		" " + checked + "\n"} {
		if got, err := ParseAddress(text); err != nil || got.String() != checked {
			t.Errorf("%q: got %v, %v", text, got, err)
		}
	}
	for text, want := range map[string]string{
		strings.Replace(checked, "Fa", "fa", 1): "checksum",
		strings.Replace(checked, "77", "78", 1): "checksum",
		checked[:41]:                            "40 hexadecimal digits",
		"name.eth":                              "40 hexadecimal digits",
		"0x" + strings.Repeat("0", 40):          "zero address",
	} {
		_, err := ParseAddress(text)
		wantError(t, err, want)
	}
}

func TestAmounts(t *testing.T) {
	hoodi, gnosis := must(ParseNetwork("hoodi")), must(ParseNetwork("gnosis"))
	for network, amounts := range map[Network]map[string]uint64{
		hoodi:  {"32": 32e9, "  40.5 ETH  ": 40.5e9, "1.000000001eth": 1e9 + 1},
		gnosis: {"1": 32e9, "1.5 GNO": 48e9, "0.03125": 1e9, "64gno": 2048e9, "99999999": 99999999 * 32e9},
	} {
		for text, want := range amounts {
			if got, err := network.Coin().Parse(text); err != nil || uint64(got) != want {
				t.Errorf("%q: got %d, %v", text, got, err)
			}
		}
	}
	for _, text := range []string{"", "32,5", "-1", "1e3", "32000000000", "1.0000000001", "1 GNO"} {
		_, err := hoodi.Coin().Parse(text)
		wantError(t, err, "not an amount of ETH")
	}
	_, err := gnosis.Coin().Parse("32 ETH")
	wantError(t, err, "not an amount of GNO")
	wantError(t, Deposit{Address{1}, false, 33 * ether}.Validate(hoodi), "--compounding")
	wantError(t, Deposit{Address{1}, true, 2048*ether + 1}.Validate(hoodi), "2048.000000001 ETH")
	wantError(t, Deposit{Address{1}, true, ether - 1}.Validate(hoodi), "from 1 to 2048")
	wantError(t, Deposit{Gwei: 32 * ether}.Validate(hoodi), "--withdrawal-address")
	wantError(t, Deposit{Address{1}, false, 1024 * ether}.Validate(gnosis), "only 1 GNO of a deposit of 32 GNO")
	wantError(t, Deposit{Address{1}, true, 1}.Validate(gnosis),
		"from 0.03125 to 64 GNO, and this is 0.00000000003125 GNO")
}

// The chains' config.yaml files give these epochs for Fulu, each with its time in a comment.
func TestGnosisClocksMeetTheirForks(t *testing.T) {
	for name, fulu := range map[string]struct {
		epoch time.Duration
		time  string
	}{"gnosis": {1714688, "2026-04-14 12:06:20"}, "chiado": {1353216, "2026-03-16 09:33:00"}} {
		chain, known := must(ParseNetwork(name)).Chain()
		got := chain.Genesis.Add(fulu.epoch * time.Duration(chain.SlotsPerEpoch) * chain.SlotDuration)
		if !known || got.UTC().Format(time.DateTime) != fulu.time || chain.SlotDuration != 5*time.Second {
			t.Errorf("%s reaches Fulu at %v, with slots of %v", name, got.UTC(), chain.SlotDuration)
		}
	}
}

func TestRecordSurvivesEmailAndShowsDamage(t *testing.T) {
	want := Operator{"Zürich 1", identity(1).Public(), []p2p.Address{address(1), address(2)}}
	record := must(Record(identity(1), want.Name, want.Addresses))
	if got, err := ParseRecord(`"` + record[:70] + "\r\n " + record[70:] + "\"\n"); err != nil ||
		!reflect.DeepEqual(got, want) {
		t.Fatalf("got %v, %v", got, err)
	}
	for i := len(recordPrefix); i < len(record)-1; i += 11 {
		_, err := ParseRecord(record[:i])
		wantError(t, err, "cut short or changed")
		_, err = ParseRecord(record[:i] + string(record[i]^1) + record[i+1:])
		wantError(t, err, "cut short or changed")
	}
}

func TestDefinitionHashFollowsMeaningNotSpelling(t *testing.T) {
	d := must(NewDefinition(sampleTerms(), 5, Deposit{Address{0xab}, false, 32 * ether}))
	hashOf := func(from, to string) Hash {
		text := string(must(d.Encode()))
		if !strings.Contains(text, from) {
			t.Fatalf("no %s in %s", from, text)
		}
		path := filepath.Join(t.TempDir(), "definition.json")
		must(0, os.WriteFile(path, []byte(strings.ReplaceAll(text, from, to)), 0o600))
		return must(ReadDefinition(path)).Hash()
	}
	for from, to := range map[string]string{"\n": "\r\n",
		`"0x`: `"`, `"validators": 5`: `"validators": "5", "note": 1`, "hoodi": "Hoodi", "node1": " node1\u00a0"} {
		if hashOf(from, to) != d.Hash() {
			t.Errorf("%q changed the hash", to)
		}
	}
	for from, to := range map[string]string{
		`"validators": 5`: `"validators": 6`, "false": "true", "32000000000": "31000000000", "hoodi": "mainnet",
		d.Deposit.WithdrawalAddress.String(): Address{2}.String(),
	} {
		if hashOf(from, to) == d.Hash() {
			t.Errorf("%q kept the hash", to)
		}
	}
}

func FuzzFiles(f *testing.F) {
	f.Add(sampleFile(1))
	f.Add(must(must(NewDefinition(sampleTerms(), 5, Deposit{Address{1}, false, 32 * ether})).Encode()))
	f.Add([]byte(must(Record(identity(1), "a", []p2p.Address{address(1)}))))
	f.Add([]byte(Address{0xab}.String()))
	f.Add([]byte("40.5 ETH"))
	f.Fuzz(func(t *testing.T, text []byte) {
		if a, err := ParseAddress(string(text)); err == nil && must(ParseAddress(a.String())) != a {
			t.Error("the address changed when written")
		}
		for _, network := range namedNetworks() {
			coin := network.Coin()
			if gwei, err := coin.Parse(string(text)); err == nil && must(coin.Parse(coin.Format(gwei))) != gwei {
				t.Error("the amount changed when written")
			}
		}
		if c, err := Parse(text); err == nil && must(Parse(must(c.Encode()))).Hash != c.Hash {
			t.Error("the cluster changed when written")
		}
		var d, again Definition
		if json.Unmarshal(text, &d) == nil && d.validate() == nil {
			if err := json.Unmarshal(must(d.Encode()), &again); err != nil || again.Describe() != d.Describe() {
				t.Errorf("the definition changed when written: %v", err)
			}
		}
		if operator, err := ParseRecord(string(text)); err == nil && operator.Identity != identity(1).Public() {
			t.Error("a record was forged")
		}
	})
}

func BenchmarkParse10000(b *testing.B) {
	file := sampleFile(10_000)
	b.ReportAllocs()
	for b.Loop() {
		must(Parse(file))
	}
}
