package ops

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/alea-dv/dvnode/internal/userfile"
	"github.com/alea-dv/dvnode/signer/tbls"
	"github.com/alea-dv/dvnode/validator/internal/cli"
	"github.com/alea-dv/dvnode/validator/internal/cluster"
	"github.com/alea-dv/dvnode/validator/internal/datadir"
)

// In a sheet, @1 is the address of forty ones, and so on. The cluster's fee recipient is @9.
var addresses = strings.NewReplacer(
	"@1", "0x"+strings.Repeat("1", 40), "@2", "0x"+strings.Repeat("2", 40),
	"@3", "0x"+strings.Repeat("3", 40), "@9", "0x"+strings.Repeat("9", 40))

const cleanSheet = "withdrawal_address,fee_recipient,amount,credential_type\n@1,@3,32,0x01\n@2,,1024.5,0x02\n"

func writeSheet(t testing.TB, text string) string {
	path := filepath.Join(t.TempDir(), "validators.csv")
	succeed(t, os.WriteFile(path, []byte(addresses.Replace(text)), 0o600))
	return path
}

// readSheet returns the deposits and fee recipients as text, for a cluster that has five validators already.
func readSheet(t testing.TB, network, text string, flags Deposit) (got, notes string, err error) {
	terms, err := Terms{Network: network, FeeRecipient: addresses.Replace("@9")}.parse(nil)
	succeed(t, err)
	var said strings.Builder
	flags.WithdrawalAddress = addresses.Replace(flags.WithdrawalAddress)
	validators := newValidators{flags: flags, file: writeSheet(t, text), first: 5}
	_, each, _, err := validators.plan(terms.Network, &terms.Settings, cli.Console{Err: &said})
	return fmt.Sprint(each, terms.Settings.Overrides), said.String(), err
}

func TestSheetAsSpreadsheetsSaveIt(t *testing.T) {
	want := addresses.Replace("[{@1 false 32000000000} {@2 true 1024500000000}] [{@3 0 [5]}]")
	var utf16 strings.Builder
	for _, b := range []byte(addresses.Replace(strings.ReplaceAll(cleanSheet, ",", "\t"))) {
		utf16.Write([]byte{b, 0})
	}
	for name, test := range map[string]struct {
		text, note string
		flags      Deposit
	}{
		"clean":        {text: cleanSheet},
		"Excel, UTF-8": {text: "\uFEFF" + strings.ReplaceAll(cleanSheet, "\n", ",,\r\n") + ",,,,,\r\n"},
		"Unicode text": {text: "\xff\xfe" + utf16.String()},
		"German Excel": {note: `column "Kunde"`, text: "sep=;\nKunde;Withdrawal Address;Fee Recipient;Amount (ETH);" +
			"Credentials\nM\xfcller;@1;@3\xa0;32,00;1\n\"A; B\";@2;;1.024,50;2"},
		"a title, and another order": {note: "line 1 of", text: "Amount of new validators\r\r" +
			"Compounding, Deposit, fee-recipient, WITHDRAWAL\rFALSE, 32 ETH, '@3, @1\ryes, \"1,024.5\", @9, @2"},
		"two files joined": {text: "withdrawal_credentials|amount_gwei|fee_recipient\n" +
			"0x010000000000000000000000" + strings.Repeat("1", 40) + "|32000000000|@3\n" +
			"withdrawal_credentials|amount_gwei|fee_recipient\n" +
			"020000000000000000000000" + strings.Repeat("2", 40) + "|1024500000000"},
		"flags fill empty cells": {
			text:  "withdrawal_address,fee_recipient,amount,credential_type\n,@3\n@2,,1 024.5,compounding",
			flags: Deposit{WithdrawalAddress: "@1"},
		},
	} {
		got, notes, err := readSheet(t, "hoodi", test.text, test.flags)
		if err != nil || got != want || !strings.Contains(notes, test.note) || (notes == "") != (test.note == "") {
			t.Errorf("%s: got %s, %v\n%s", name, got, err, notes)
		}
	}
	got, _, err := readSheet(t, "gnosis", "withdrawal,amount,compounding\n@1\n@1,1.50,y", Deposit{})
	if want := addresses.Replace("[{@1 false 32000000000} {@1 true 48000000000}] []"); err != nil || got != want {
		t.Errorf("on Gnosis: got %s, %v", got, err)
	}
}

func TestSheetThatCouldBeMisreadIsRefused(t *testing.T) {
	var manyRecipients strings.Builder
	for i := range 4000 {
		fmt.Fprintf(&manyRecipients, "%040x\n", i+1)
	}
	for want, text := range map[string]string{
		"begin it with a row such as":      "@1,@2,32,0x01",
		"no row below its header":          "amount\n",
		"it is a workbook":                 "PK\x03\x04amount",
		"two columns give the amount":      "amount,deposit\n32,32",
		`"withdrwal" has addresses`:        "withdrwal,fee_recipient\n@2,@3",
		"line 1 has an address":            "@2,@3\n" + cleanSheet,
		"may mean 1024 or a fraction":      "amount;compounding\n1.024;yes",
		"may mean 3200 or a fraction":      "amount;compounding\n3,200;yes",
		"line 2 has more cells":            "withdrawal,amount\n@1,31,5",
		"line 2 has a stray or unclosed":   "amount,name\n32,\"a\n32,b\n",
		"line 3: it looks like a total":    "name,amount\nalice,16\nTotal,16",
		"line 3: it says nothing":          "name,amount\nalice,32\nbob,",
		"line 2: withdrawal_address: the ": "withdrawal\n1.11111E+39",
		"EIP-55":                           "fee_recipient\n0x00000000219ab540356cBB839Cbe05303d7705FA",
		"neither 0x01 nor 0x02":            "credentials\n0x00",
		"contradicts the credential_type":  "credentials,compounding\n0x01,true",
		"contradicts the withdrawal":       "withdrawal,credentials\n@1,0x01" + strings.Repeat("0", 61) + "2",
		"line 2: only 32 ETH":              "amount\n64",
		"amounts are in GNO":               "Amount (GNO)\n1",
		"write out all its digits":         "amount_gwei\n3.2E+10",
		"share a fee recipient":            "fee_recipient\n" + manyRecipients.String(),
		"limit of 5000000 cells":           "amount" + strings.Repeat(",", 5_000_001),
	} {
		_, _, err := readSheet(t, "hoodi", text, Deposit{WithdrawalAddress: "@1"})
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	if _, _, err := readSheet(t, "hoodi", "amount\n32", Deposit{}); err == nil {
		t.Error("took a validator without a withdrawal address")
	}
}

func TestEachValidatorOfANewClusterGetsItsRow(t *testing.T) {
	out := t.TempDir()
	var printed strings.Builder
	created, err := CreateCluster(t.Context(), ClusterConfig{
		Terms: Terms{Network: "chiado", FeeRecipient: addresses.Replace("@9")}, Operators: 4, Out: out,
		ValidatorsFile: writeSheet(t, strings.NewReplacer("32", "1", "1024.5", "2.5").Replace(cleanSheet)),
		Console:        cli.Console{Out: &printed},
	})
	succeed(t, err)
	member, err := datadir.Inspect(created.DataDirs[0])
	succeed(t, err)
	text, err := os.ReadFile(filepath.Join(out, datadir.DepositDataName))
	succeed(t, err)
	var entries []struct {
		Credentials userfile.Hex `json:"withdrawal_credentials"`
		Network     string       `json:"network_name"`
		Amount      userfile.Uint
		Signature   tbls.Signature
	}
	succeed(t, json.Unmarshal(text, &entries))
	for i, want := range []string{"{@1 false 32000000000}", "{@2 true 80000000000}"} {
		e := entries[i]
		got := cluster.Deposit{
			WithdrawalAddress: cluster.Address(e.Credentials[12:]), Compounding: e.Credentials[0] == 2, Gwei: e.Amount,
		}
		root, err := got.SigningRoot(member.Cluster.Network, created.PublicKeys[i])
		succeed(t, err)
		if fmt.Sprint(got) != addresses.Replace(want) || e.Network != "chiado" ||
			!created.PublicKeys[i].Verify(root[:], e.Signature) {
			t.Errorf("deposit %d is %+v", i, e)
		}
	}
	for _, want := range []string{"3.5 GNO in all", "validator 1: 2.5 GNO",
		"@3 and gas limit 17000000 for validators [0]"} {
		if !strings.Contains(printed.String(), addresses.Replace(want)) {
			t.Errorf("%q is not in:\n%s", want, &printed)
		}
	}
}

func FuzzSheet(f *testing.F) {
	f.Add(cleanSheet)
	f.Add("title\nname;amount;compounding\n\"a;\n\";1.024,5;y")
	f.Fuzz(func(t *testing.T, text string) {
		if _, _, err := readSheet(t, "hoodi", text, Deposit{}); err != nil && !strings.Contains(err.Error(), ".csv") {
			t.Errorf("the error does not name the file: %v", err)
		}
	})
}
