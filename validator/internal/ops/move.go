package ops

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/signer/slashing"
	"github.com/alea-dv/dvnode/signer/tbls"
	"github.com/alea-dv/dvnode/validator/internal/approval"
	"github.com/alea-dv/dvnode/validator/internal/ceremony"
	"github.com/alea-dv/dvnode/validator/internal/charon"
	"github.com/alea-dv/dvnode/validator/internal/cli"
	"github.com/alea-dv/dvnode/validator/internal/cluster"
	"github.com/alea-dv/dvnode/validator/internal/keyfolder"
	"github.com/alea-dv/dvnode/validator/internal/ssv"
	"github.com/alea-dv/dvnode/validator/internal/status"
)

// MoveFrom names the cluster of other software whose validators a definition takes over.
type MoveFrom struct {
	// Charon is a cluster-lock.json. What Terms leaves empty is taken from it.
	Charon string
	// SSV is keyshares files.
	SSV []string
	// LeaveOut is the old operators that take no part: Charon's by number from 0, SSV's by ID.
	LeaveOut []string
}

// Brought is what an operator of the old cluster brings to the ceremony of a move.
type Brought struct {
	CharonDir string
	SSVKey    string
	// PasswordFile is for keystores or a key that have no password beside them.
	PasswordFile    string
	SlashingHistory []string
}

func (f MoveFrom) given() bool { return f.Charon != "" || len(f.SSV) > 0 || len(f.LeaveOut) > 0 }

// defineMove returns the definition that takes over the old cluster's validators.
func (c DefinitionConfig) defineMove(operators []cluster.Operator) (*cluster.Definition, error) {
	var origin *cluster.Origin
	var terms cluster.Terms
	var err error
	switch {
	case (c.From.Charon == "") == (len(c.From.SSV) == 0):
		err = errors.New("a move comes from one cluster; give either --from-charon or --from-ssv")
	case c.Validators != 0 || c.Deposit != Deposit{} || c.ValidatorsFile != "":
		err = errors.New("a move makes no new validators, and cannot change where the old ones withdraw to; " +
			"leave out --validators and the deposit's flags, and add validators later with 'dvnode reshare'")
	case c.From.Charon != "":
		origin, terms, err = c.fromCharon(operators)
	case c.Network == "" || c.FeeRecipient == "":
		err = errors.New("a keyshares file names neither the network nor the fee recipient; " +
			"give --network and --fee-recipient")
	default:
		if terms, err = c.parse(operators); err == nil {
			origin, err = ssv.ReadKeyshares(c.From.SSV...)
		}
	}
	if err != nil {
		return nil, err
	}
	for _, text := range c.From.LeaveOut {
		number, err := strconv.ParseUint(strings.TrimSpace(text), 10, 64)
		found := false
		for i := range origin.Holders {
			if err == nil && origin.Number(i) == number {
				origin.Holders[i].LeftOut, found = true, true
			}
		}
		if !found {
			return nil, fmt.Errorf("--leave-out: %s's cluster has no operator %.20q; give a number, such as %d",
				origin.Software, text, origin.Number(0))
		}
	}
	return cluster.NewMove(terms, origin)
}

func (c DefinitionConfig) fromCharon(operators []cluster.Operator) (*cluster.Origin, cluster.Terms, error) {
	path := c.From.Charon
	if info, err := os.Stat(path); err == nil && info.IsDir() {
		path = filepath.Join(path, charon.LockName)
	}
	lock, err := charon.ReadLock(path)
	if err != nil {
		return nil, cluster.Terms{}, err
	}
	flags := c.Terms
	flags.Network = cmp.Or(flags.Network, cluster.NetworkName(lock.ForkVersion))
	flags.FeeRecipient = cmp.Or(flags.FeeRecipient, cluster.Address{1}.String()) // until keepSettings
	terms, err := flags.parse(operators)
	if err != nil {
		return nil, terms, err
	}
	if terms.Network.ForkVersion() != lock.ForkVersion {
		return nil, terms, fmt.Errorf("%s is for the network %s, and not for %s; leave out --network",
			path, cluster.NetworkName(lock.ForkVersion), terms.Network)
	}
	if err := c.keepSettings(&terms.Settings, lock); err != nil {
		return nil, terms, err
	}
	for _, note := range lock.Notes {
		cli.Warn(c.Console, note)
	}
	return &lock.Origin, terms, nil
}

// keepSettings gives each validator what it had under Charon, unless a flag has put something else in settings.
// What most of them have becomes the cluster's.
func (c DefinitionConfig) keepSettings(settings *cluster.Settings, lock *charon.Lock) error {
	var groups []cluster.Override
	places := map[charon.Settings]int{}
	for position, own := range lock.Settings {
		if c.FeeRecipient != "" {
			own.FeeRecipient = settings.FeeRecipient
		}
		if c.GasLimit != 0 || own.GasLimit == 0 {
			own.GasLimit = settings.GasLimit
		}
		if own.FeeRecipient == (cluster.Address{}) {
			return fmt.Errorf("the lock gives validator %s no fee recipient; give one for all with --fee-recipient",
				lock.Origin.Validators[position].PublicKey)
		}
		if _, exists := places[own]; !exists {
			places[own] = len(groups)
			groups = append(groups, cluster.Override{FeeRecipient: own.FeeRecipient, GasLimit: own.GasLimit})
		}
		groups[places[own]].Validators = append(groups[places[own]].Validators, position)
	}
	slices.SortStableFunc(groups, func(a, b cluster.Override) int { return len(b.Validators) - len(a.Validators) })
	settings.FeeRecipient, settings.GasLimit = groups[0].FeeRecipient, groups[0].GasLimit
	for _, group := range groups[1:] {
		// What is left zero follows later changes for the whole cluster.
		if group.FeeRecipient == settings.FeeRecipient {
			group.FeeRecipient = cluster.Address{}
		}
		if group.GasLimit == settings.GasLimit {
			group.GasLimit = 0
		}
		settings.Overrides = append(settings.Overrides, group)
	}
	if err := (&approval.Change{Replaces: settings.Timestamp, Settings: *settings}).CheckSize(); err != nil {
		return fmt.Errorf("the validators cannot keep the lock's fee recipients: %w, "+
			"or give one with --fee-recipient", err)
	}
	return nil
}

// bringer opens what one operator brings to a move.
type bringer struct {
	Brought
	*ceremony.Plan
	console cli.Console
}

// check refuses flags that do not suit the definition.
func (b Brought) check(origin *cluster.Origin) error {
	switch {
	case origin == nil && (b.CharonDir != "" || b.SSVKey != "" || b.PasswordFile != "" || len(b.SlashingHistory) > 0):
		return errors.New("this definition makes new keys, and has no use for old ones or their history; " +
			"to move a cluster in, write it with --from-charon or --from-ssv")
	case origin == nil:
	case origin.Software == cluster.Charon && b.SSVKey != "":
		return errors.New("this definition moves a cluster in from Charon; give --charon-dir in place of --ssv-key")
	case origin.Software == cluster.SSV && b.CharonDir != "":
		return errors.New("this definition moves a cluster in from SSV; give --ssv-key in place of --charon-dir")
	}
	return nil
}

// bring returns an operator's old shares, which a newcomer lacks, and its history under the validators' keys.
func (b bringer) bring(ctx context.Context, self int) (shares []tbls.SecretKey, history slashing.History, err error) {
	if history, err = b.history(); err != nil { // quicker to refuse than the shares
		return nil, history, err
	}
	name, movers, given := b.Operators[self].Name, b.Origin.Movers(), cmp.Or(b.CharonDir, b.SSVKey)
	switch {
	case self >= len(movers) && given != "":
		err = fmt.Errorf("the definition has %s as a newcomer, which brings no shares; leave out %s, "+
			"or write the definition again with the records in %s's order", name, given, b.Origin.Software)
	case self >= len(movers):
	case b.CharonDir != "":
		shares, err = b.charonShares(ctx, self)
	case b.SSVKey != "":
		shares, err = b.ssvShares(ctx, self)
	case b.Origin.Software == cluster.Charon:
		err = fmt.Errorf("%s is %s; name its .charon folder with --charon-dir", name, b.Origin.Name(movers[self]))
	default:
		err = fmt.Errorf("%s is %s; name its RSA key with --ssv-key", name, b.Origin.Name(movers[self]))
	}
	return shares, history, err
}

func (b bringer) history() (slashing.History, error) {
	if len(b.SlashingHistory) == 0 {
		return slashing.History{}, nil
	}
	all, err := readHistories(b.SlashingHistory, b.Network.GenesisValidatorsRoot(), b.console)
	if err != nil {
		return all, err
	}
	own, others := b.Origin.HistoryOf(all)
	if len(own.Validators) == 0 && others > 0 {
		return own, fmt.Errorf("the slashing history in %s is of other keys than this cluster's shares; "+
			"export it from the validator client that ran them", b.SlashingHistory[0])
	}
	if others > 0 {
		cli.Warn(b.console, fmt.Sprintf("passed over the history of %s outside this cluster",
			status.Count(others, "key")))
	}
	if len(own.Validators) == 0 {
		own.GenesisValidatorsRoot = phase0.Root{} // A history about nobody must not pin the chain.
	}
	return own, nil
}

// errOthers is for a folder or key that belongs to another holder.
func (b bringer) errOthers(path string, holder, self int) error {
	return fmt.Errorf("%s belongs to %s, and the definition has %s as %s; use your own, "+
		"or write the definition again with the records in %s's order",
		path, b.Origin.Name(holder), b.Operators[self].Name, b.Origin.Name(b.Origin.Movers()[self]), b.Origin.Software)
}

func (b bringer) ssvShares(ctx context.Context, self int) ([]tbls.SecretKey, error) {
	key, err := ssv.ReadKey(ctx, b.SSVKey, b.PasswordFile)
	if err != nil {
		return nil, err
	}
	if own := b.Origin.Movers()[self]; key.Is(b.Origin.Holders[own]) {
		return key.Shares(ctx, b.Origin, own, b.console.Err)
	}
	if holder := slices.IndexFunc(b.Origin.Holders, key.Is); holder >= 0 {
		return nil, b.errOthers(b.SSVKey, holder, self)
	}
	return nil, fmt.Errorf("%s is the key of none of these validators' operators; "+
		"name the one that your SSV node runs with", b.SSVKey)
}

func (b bringer) charonShares(ctx context.Context, self int) ([]tbls.SecretKey, error) {
	if err := b.compareLock(); err != nil {
		return nil, err
	}
	path := filepath.Join(b.CharonDir, charon.KeysName)
	if entries, _ := os.ReadDir(path); len(entries) == 0 {
		return nil, fmt.Errorf("%s is missing, empty or not yours to read; "+
			"put the keystores of your shares there", path)
	}
	folder, err := keyfolder.Scan(ctx, path)
	if err != nil {
		return nil, err
	}
	keys, err := folder.Open(ctx, b.PasswordFile, b.console.Err)
	if err != nil {
		return nil, err
	}
	held := map[tbls.PublicKey]tbls.SecretKey{}
	for _, key := range keys {
		held[key.Public] = key.Secret
	}
	own := b.Origin.Movers()[self]
	shares := make([]tbls.SecretKey, len(b.Origin.Validators))
	for i, validator := range b.Origin.Validators {
		var found bool
		if shares[i], found = held[validator.Shares[own]]; found {
			continue
		}
		for holder, share := range validator.Shares {
			if _, found := held[share]; found {
				return nil, b.errOthers(b.CharonDir, holder, self)
			}
		}
		return nil, fmt.Errorf("%s lacks your share of validator %s, which Charon wrote as keystore-%d.json; "+
			"restore it from a backup or from the validator client", path, validator.PublicKey, i)
	}
	if others := len(keys) - len(shares); others > 0 {
		cli.Warn(b.console, fmt.Sprintf("passed over %s in %s that the lock does not give you",
			status.Count(others, "key"), path))
	}
	return shares, nil
}

// compareLock holds the definition, which anybody may have written, against the operator's own lock.
func (b bringer) compareLock() error {
	path := filepath.Join(b.CharonDir, charon.LockName)
	lock, err := charon.ReadLock(path)
	if errors.Is(err, os.ErrNotExist) {
		return fmt.Errorf("%s has no %s; "+
			"name the folder that Charon runs from, usually .charon", b.CharonDir, charon.LockName)
	} else if err != nil {
		return err
	}
	if lock.Origin.Lock != b.Origin.Lock {
		return fmt.Errorf("%s has the lock hash %s, and the definition is for %s; "+
			"all must use the lock that Charon now runs with",
			path, lock.Origin.Lock, b.Origin.Lock)
	}
	for i := range min(len(lock.Origin.Holders), len(b.Origin.Holders)) {
		lock.Origin.Holders[i].LeftOut = b.Origin.Holders[i].LeftOut
	}
	if lock.Origin.Hash() != b.Origin.Hash() || lock.ForkVersion != b.Network.ForkVersion() {
		return fmt.Errorf("the definition has other keys, another threshold or another network than %s, "+
			"so it was edited; write it again", path)
	}
	recipients := slices.Repeat([]cluster.Address{b.Settings.FeeRecipient}, len(lock.Settings))
	for _, override := range b.Settings.Overrides {
		for _, position := range override.Validators {
			recipients[position] = cmp.Or(override.FeeRecipient, b.Settings.FeeRecipient)
		}
	}
	for i, before := range lock.Settings {
		if before.FeeRecipient != recipients[i] {
			cli.Warn(b.console, fmt.Sprintf("this definition changes fee recipients: "+
				"validator %d, for one, pays %s under Charon "+
				"and would pay %s", i, before.FeeRecipient, recipients[i]))
			break
		}
	}
	return nil
}
