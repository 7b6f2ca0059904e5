package ops

import (
	"cmp"
	"fmt"

	"github.com/alea-dv/dvnode/internal/safefile"
	"github.com/alea-dv/dvnode/p2p"
	"github.com/alea-dv/dvnode/validator/internal/cli"
	"github.com/alea-dv/dvnode/validator/internal/cluster"
	"github.com/alea-dv/dvnode/validator/internal/datadir"
)

// IdentityConfig describes an operator.
type IdentityConfig struct {
	DataDir string
	// Name is what the others see. Without it, the operator is named after its key.
	Name      string
	Addresses []string
	Console   cli.Console
}

// Identity returns the one line that introduces an operator to the others. It
// makes the data directory and its identity key, unless they exist.
func Identity(config IdentityConfig) (string, error) {
	addresses := make([]p2p.Address, len(config.Addresses))
	for i, text := range config.Addresses {
		if err := addresses[i].UnmarshalText([]byte(text)); err != nil {
			return "", cli.FlagError("address", err)
		}
	}
	record := func(identity *p2p.Identity) (string, error) {
		name := cmp.Or(cluster.TidyName(config.Name), "operator-"+cluster.Fingerprint(identity.Public())[:8])
		return cluster.Record(identity, name, addresses)
	}
	identity, err := p2p.GenerateIdentity()
	if err != nil {
		return "", err
	}
	if _, err := record(identity); err != nil { // before anything is written
		return "", err
	}
	if identity, err = datadir.KeepIdentity(config.DataDir, identity); err != nil {
		return "", err
	}
	if len(addresses) == 0 {
		cli.Warn(config.Console,
			"without --address the others cannot dial this operator, so it must dial them or use a relay")
	}
	cli.Warn(config.Console, fmt.Sprintf("your identity is %s; "+
		"check that it is listed when the ceremony asks you to confirm", cluster.Fingerprint(identity.Public())))
	return record(identity)
}

// DefinitionConfig describes a cluster whose keys are to be made in a ceremony.
type DefinitionConfig struct {
	Terms
	// Operators has each operator's line from Identity.
	Operators  []string
	Validators int
	Deposit    Deposit
	// ValidatorsFile is a CSV file with a row for each new validator. Deposit then fills its empty cells.
	ValidatorsFile string
	// From names a cluster whose validators are taken over, in place of making any.
	From MoveFrom
	// Out is a file that does not exist.
	Out     string
	Console cli.Console
}

// CreateDefinition writes the file that every operator brings to the ceremony.
func CreateDefinition(config DefinitionConfig) error {
	operators, err := parseRecords("--operator", config.Operators)
	if err != nil {
		return err
	}
	define, brought := config.defineNew, ""
	if config.From.given() {
		define, brought = config.defineMove, " --ssv-key FILE"
	}
	if config.From.Charon != "" {
		brought = " --charon-dir DIR"
	}
	definition, err := define(operators)
	if err != nil {
		return err
	}
	file, err := definition.Encode()
	if err != nil {
		return err
	}
	if err := safefile.Create(config.Out, file, 0o644); err != nil {
		return err
	}
	cli.Printf(config.Console, "%s\nSend %s to every operator. Then all run: "+
		"dvnode dkg --data-dir DIR --definition FILE%s\n",
		definition.Describe(), config.Out, brought)
	return nil
}

func (c DefinitionConfig) defineNew(operators []cluster.Operator) (*cluster.Definition, error) {
	terms, err := c.parse(operators)
	if err != nil {
		return nil, err
	}
	validators := newValidators{count: c.Validators, flags: c.Deposit, file: c.ValidatorsFile}
	deposit, each, count, err := validators.plan(terms.Network, &terms.Settings, c.Console)
	if err != nil {
		return nil, err
	}
	return cluster.NewDefinition(terms, count, deposit, each...)
}

// parseRecords takes entries that may each hold several records.
func parseRecords(flag string, entries []string) (operators []cluster.Operator, err error) {
	var records []string
	for _, entry := range entries {
		records = append(records, cluster.SplitRecords(entry)...)
	}
	operators = make([]cluster.Operator, len(records))
	for i, record := range records {
		if operators[i], err = cluster.ParseRecord(record); err != nil {
			return nil, fmt.Errorf("%s %d of %d: %w", flag, i+1, len(records), err)
		}
	}
	return operators, nil
}
