package ops

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/alea-dv/dvnode/internal/safefile"
	"github.com/alea-dv/dvnode/p2p"
	"github.com/alea-dv/dvnode/signer/slashing"
	"github.com/alea-dv/dvnode/signer/tbls"
	"github.com/alea-dv/dvnode/validator/internal/cli"
	"github.com/alea-dv/dvnode/validator/internal/cluster"
	"github.com/alea-dv/dvnode/validator/internal/datadir"
	"github.com/alea-dv/dvnode/validator/internal/status"
)

// firstLocalPort is operator 0's in a cluster that names no addresses.
const firstLocalPort = 9700

// ClusterConfig describes a cluster whose keys are all made on this machine.
type ClusterConfig struct {
	Terms
	Operators int
	// Addresses has one HOST:PORT for each operator. Without it they are all on this machine.
	Addresses []string

	// Validators is how many new keys to make, for which Deposit is required.
	Validators int
	Deposit    Deposit
	// ValidatorsFile is a CSV file with a row for each new validator. Deposit then fills its empty cells.
	ValidatorsFile string

	// SplitKeys is a folder of keystores to split in place of making new keys.
	SplitKeys       string
	PasswordFile    string
	SlashingHistory []string

	// Out is a folder that is absent or empty.
	Out     string
	Console cli.Console
}

// CreatedCluster is what CreateCluster made.
type CreatedCluster struct {
	DataDirs   []string // by operator
	PublicKeys []tbls.PublicKey
}

// CreateCluster writes a data directory for each operator, and deposit data
// for new keys. It works offline, and writes everything or nothing.
func CreateCluster(ctx context.Context, config ClusterConfig) (*CreatedCluster, error) {
	d, err := newDealer(config)
	if err != nil {
		return nil, err
	}
	out, err := safefile.NewDir(config.Out)
	if err != nil {
		return nil, err
	}
	defer out.Discard()
	if config.SplitKeys != "" {
		if err := d.bringKeys(ctx); err != nil {
			return nil, err
		}
	}
	for range d.deposits {
		d.secrets = append(d.secrets, tbls.GenerateKey())
	}
	if err := d.deal(ctx); err != nil {
		return nil, err
	}
	if err := d.write(ctx, out.Aside()); err != nil {
		return nil, out.Explain(err)
	}
	if err := out.Commit(); err != nil {
		return nil, err
	}
	created := &CreatedCluster{PublicKeys: d.cluster.PublicKeys()}
	for i := range config.Operators {
		created.DataDirs = append(created.DataDirs, filepath.Join(config.Out, datadir.NodeName(i)))
	}
	d.report(created)
	return created, nil
}

// dealer holds every key of a cluster while it is being made.
type dealer struct {
	config     ClusterConfig
	cluster    *cluster.Cluster
	deposits   cluster.Deposits // of the new keys
	identities []*p2p.Identity
	secrets    []tbls.SecretKey
	history    slashing.History
	keys       []datadir.Keys // by operator
}

// newDealer refuses all that can be refused before any long work.
func newDealer(config ClusterConfig) (*dealer, error) {
	split := config.SplitKeys != ""
	switch {
	case split == (config.Validators != 0 || config.ValidatorsFile != ""):
		return nil, errors.New("give either --validators or --validators-file, for new keys, " +
			"or --split-keys, for keys that you have")
	case !split && (config.PasswordFile != "" || len(config.SlashingHistory) > 0):
		return nil, errors.New("new keys have no password or history; give --split-keys, or leave out " +
			"--password-file and --slashing-history")
	case config.Out == "":
		return nil, errors.New("give --out, the folder to write the cluster to")
	}
	validators := config.Validators
	if split || config.ValidatorsFile != "" {
		validators = 1 // until they are counted
	}
	if err := cluster.CheckSize(config.Operators, validators); err != nil {
		return nil, err
	}
	if n := len(config.Addresses); n != 0 && n != config.Operators {
		return nil, fmt.Errorf("--addresses lists %d for %d operators; give one for each", n, config.Operators)
	}
	d := &dealer{config: config, cluster: &cluster.Cluster{Split: split}}
	operators := make([]cluster.Operator, config.Operators)
	for i := range operators {
		text := fmt.Sprint("127.0.0.1:", firstLocalPort+i)
		if len(config.Addresses) > 0 {
			text = config.Addresses[i]
		}
		address, err := p2p.ParseAddress(text)
		if err != nil {
			return nil, cli.FlagError("addresses", err)
		}
		identity, err := p2p.GenerateIdentity()
		if err != nil {
			return nil, err
		}
		d.identities = append(d.identities, identity)
		operators[i] = cluster.Operator{
			Name: datadir.NodeName(i), Identity: identity.Public(), Addresses: []p2p.Address{address},
		}
	}
	var err error
	if d.cluster.Terms, err = config.parse(operators); err != nil {
		return nil, err
	}
	if split {
		if config.Deposit != (Deposit{}) {
			cli.Warn(config.Console,
				"split keys keep the deposit and withdrawal address that they have, so no deposit data is made")
		}
		_, err := config.Deposit.read(d.cluster.Network)
		return d, cmp.Or(err, d.cluster.Validate(validators))
	}
	made := newValidators{count: config.Validators, flags: config.Deposit, file: config.ValidatorsFile}
	common, each, validators, err := made.plan(d.cluster.Network, &d.cluster.Settings, config.Console)
	if err != nil {
		return nil, err
	}
	d.deposits = each.Or(common, validators)
	return d, d.cluster.Validate(validators)
}

// deal splits the keys into key shares, and signs the cluster file as every operator.
func (d *dealer) deal(ctx context.Context) error {
	c, n := d.cluster, len(d.identities)
	consensus, err := tbls.DealConsensusKeys(n, c.Threshold())
	if err != nil {
		return err
	}
	c.ConsensusKey = consensus[0].Public()
	c.Validators = make([]cluster.Validator, len(d.secrets))
	for _, key := range consensus {
		d.keys = append(d.keys, datadir.Keys{
			Cluster: c, Consensus: key.Secret(), Shares: make([]tbls.SecretKey, len(d.secrets)),
		})
	}
	err = cli.Each(ctx, d.config.Console.Err, "Splitting keys", len(d.secrets), func(v int) error {
		shares, err := tbls.Split(d.secrets[v], n, c.Threshold())
		c.Validators[v] = cluster.Validator{PublicKey: d.secrets[v].PublicKey(), Shares: make([]tbls.PublicKey, n)}
		for i, share := range shares {
			d.keys[i].Shares[v], c.Validators[v].Shares[i] = share, share.PublicKey()
		}
		return err
	})
	if err != nil {
		return err
	}
	if err := c.Seal(); err != nil {
		return err
	}
	for i, identity := range d.identities {
		c.Signatures[i] = c.Sign(identity)
	}
	return nil
}

func (d *dealer) write(ctx context.Context, out string) error {
	c, options := d.cluster, datadir.Options{Progress: d.config.Console.Err}
	if d.history = historyOf(c, d.history); len(d.history.Validators) == 0 {
		d.history = slashing.History{}
	}
	for i, identity := range d.identities {
		path := filepath.Join(out, datadir.NodeName(i))
		if err := datadir.Create(ctx, path, identity, d.keys[i], d.history, options); err != nil {
			return err
		}
	}
	if c.Split {
		return nil
	}
	signatures := make([]tbls.Signature, len(d.secrets))
	err := cli.Each(ctx, options.Progress, "Signing deposits", len(d.secrets), func(v int) error {
		root, err := d.deposits[v].SigningRoot(c.Network, c.Validators[v].PublicKey)
		signatures[v] = d.secrets[v].Sign(root[:])
		return err
	})
	if err != nil {
		return err
	}
	file, err := d.deposits.Encode(c.Network, c.PublicKeys(), signatures)
	if err != nil {
		return err
	}
	return os.WriteFile(filepath.Join(out, datadir.DepositDataName), file, 0o644)
}

func (d *dealer) report(created *CreatedCluster) {
	console := d.config.Console
	cli.Printf(console, "Cluster        %s\n%sValidators     %d\n",
		d.cluster.Hash.Grouped(), d.cluster.Describe(), len(d.secrets))
	steps := []string{
		fmt.Sprintf("Give each operator its own directory (%s ... %s) to back up, and keep no copy here.",
			created.DataDirs[0], created.DataDirs[len(created.DataDirs)-1]),
		fmt.Sprintf("Start each one: dvnode run --data-dir %s --beacon URL", created.DataDirs[0]),
	}
	if d.cluster.Split {
		steps = append([]string{
			"Stop the old validator client for good, and take the keys out of it. Running both gets them slashed.",
		}, steps...)
	} else {
		cli.Printf(console, "%s", d.deposits.Describe(d.cluster.Network, 0))
		steps = append(steps,
			fmt.Sprintf("Once they all run, deposit with %s.", filepath.Join(d.config.Out, datadir.DepositDataName)))
	}
	cli.Printf(console, "\nNext:\n  - %s\n", strings.Join(steps, "\n  - "))
	if missing := len(d.secrets) - len(d.history.Validators); d.cluster.Split && missing > 0 {
		cli.Warn(console, fmt.Sprintf("there is no slashing history for %d of %s; if they have signed, export "+
			"it from the old client and have every operator run 'dvnode slashing import'",
			missing, status.Count(len(d.secrets), "validator")))
	}
	if len(d.config.Addresses) == 0 {
		cli.Warn(console, "without --addresses the operators look for each other on one machine")
	}
}
