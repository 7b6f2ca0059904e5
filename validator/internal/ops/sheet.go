package ops

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/alea-dv/dvnode/internal/userfile"
	"github.com/alea-dv/dvnode/validator/internal/approval"
	"github.com/alea-dv/dvnode/validator/internal/cli"
	"github.com/alea-dv/dvnode/validator/internal/cluster"
)

const maxSheetSize = 64 << 20

// The columns of a file of new validators.
const (
	withdrawalColumn  = "withdrawal_address"
	recipientColumn   = "fee_recipient"
	amountColumn      = "amount"
	credentialsColumn = "credential_type"
	compoundingColumn = "compounding"
)

var (
	notLetters  = regexp.MustCompile(`[^a-z]`)
	amountTitle = regexp.MustCompile(`^(?:deposit|amount|depositamount|stake)(?:in)?(eth|gno|gwei)?$`)
	totalCell   = regexp.MustCompile(`^(?i)(sub|grand )?(totals?|sum|summe|gesamt)\b`)
)

// columnOf returns the column that a title stands for, or "". An amount's title may name its unit.
func columnOf(title string) (column, unit string) {
	title = notLetters.ReplaceAllString(strings.ToLower(title), "")
	switch title {
	case "withdrawaladdress", "withdrawal", "withdrawals", "withdrawaladdresses":
		return withdrawalColumn, ""
	case "feerecipient", "feerecipientaddress", "suggestedfeerecipient", "feerecipients":
		return recipientColumn, ""
	case "credentialtype", "credentialstype", "credentials", "withdrawalcredentials", "withdrawalcredentialtype":
		return credentialsColumn, ""
	case "compounding":
		return compoundingColumn, ""
	}
	if parts := amountTitle.FindStringSubmatch(title); parts != nil {
		return amountColumn, parts[1]
	}
	return "", ""
}

// newValidators is what a command was told of the validators that it makes.
type newValidators struct {
	count int
	flags Deposit
	file  string
	// first is the position that the first of them gets in the cluster.
	first int
}

// plan returns either the deposit that they have in common or one for each, and their number. It gives
// the settings the fee recipients that a file names.
func (v newValidators) plan(network cluster.Network, settings *cluster.Settings, console cli.Console,
) (common cluster.Deposit, each cluster.Deposits, count int, err error) {
	if v.file == "" {
		common, err = v.flags.parse(network)
		return common, nil, v.count, err
	}
	s := sheet{network: network, columns: map[string]int{}}
	if s.defaults, err = v.flags.read(network); err != nil {
		return common, nil, 0, err
	}
	s.table, err = userfile.ReadTable(v.file, maxSheetSize, func(title string) bool {
		column, _ := columnOf(title)
		return column != ""
	})
	if errors.Is(err, userfile.ErrNoHeader) {
		err = fmt.Errorf("%w; begin it with a row such as %s,%s,%s,%s",
			err, withdrawalColumn, recipientColumn, amountColumn, credentialsColumn)
	}
	if err != nil {
		return common, nil, 0, err
	}
	each, recipients, err := s.read()
	if err == nil && v.count != 0 && v.count != len(each) {
		err = fmt.Errorf("it has %d validators, and the command asks for %d; leave the number out", len(each), v.count)
	}
	if err == nil {
		*settings = settings.WithFeeRecipients(v.first, recipients)
		err = (&approval.Change{Replaces: settings.Timestamp, Settings: *settings}).CheckSize()
	}
	if err != nil {
		return common, nil, 0, fmt.Errorf("cannot use %s: %w", v.file, err)
	}
	for _, unused := range s.unused {
		cli.Warn(console, "passed over "+unused+" of "+v.file)
	}
	return common, each, len(each), nil
}

// sheet is a CSV file with a row for each new validator.
type sheet struct {
	network  cluster.Network
	defaults cluster.Deposit // from the flags, for empty cells
	table    *userfile.Table
	columns  map[string]int
	unit     string
	unused   []string
}

func (s *sheet) read() (deposits cluster.Deposits, recipients []cluster.Address, err error) {
	if err := s.readHeader(); err != nil {
		return nil, nil, err
	}
	if len(s.table.Rows) == 0 {
		return nil, nil, errors.New("it has no row below its header; give each new validator one")
	}
	for _, row := range s.table.Rows {
		deposit, recipient, err := s.readRow(row.Cells)
		if err != nil {
			return nil, nil, fmt.Errorf("line %d: %w", row.Line, err)
		}
		deposits, recipients = append(deposits, deposit), append(recipients, recipient)
	}
	return deposits, recipients, nil
}

func isAddress(cell string) bool {
	return userfile.FixedHex(make([]byte, len(cluster.Address{})), []byte(cell)) == nil
}

func (s *sheet) readHeader() error {
	for _, row := range s.table.Above {
		if slices.ContainsFunc(row.Cells, isAddress) {
			return fmt.Errorf("line %d has an address, and lies above the header; move it or remove it", row.Line)
		}
		s.unused = append(s.unused, fmt.Sprint("line ", row.Line))
	}
	var strangers []int
	for i, title := range s.table.Header.Cells {
		column, unit := columnOf(title)
		if _, twice := s.columns[column]; twice {
			return fmt.Errorf("two columns give the %s; keep one", column)
		} else if column == "" {
			strangers = append(strangers, i)
		} else {
			s.columns[column], s.unit = i, cmp.Or(s.unit, unit)
		}
	}
	if coin := s.network.Coin().Name; s.unit != "" && s.unit != "gwei" && !strings.EqualFold(s.unit, coin) {
		return fmt.Errorf("its amounts are in %s, and %s takes %s", strings.ToUpper(s.unit), s.network, coin)
	}
	for _, i := range strangers {
		if err := s.passOver(i); err != nil {
			return err
		}
	}
	return nil
}

// passOver refuses a column that may be a known one misspelt, since a flag would take its place.
func (s *sheet) passOver(i int) error {
	title := s.table.Header.Cells[i]
	holds := func(kind func(string) bool) bool {
		return slices.ContainsFunc(s.table.Rows, func(row userfile.Row) bool { return kind(row.Cells[i]) })
	}
	for _, column := range []string{withdrawalColumn, recipientColumn} {
		if _, has := s.columns[column]; !has && holds(isAddress) {
			return fmt.Errorf("the column %.40q has addresses, and there is none named %s; rename it or remove it",
				title, column)
		}
	}
	if holds(func(cell string) bool { return cell != "" }) {
		s.unused = append(s.unused, fmt.Sprintf("the column %.40q", title))
	}
	return nil
}

func (s *sheet) readRow(cells []string) (deposit cluster.Deposit, recipient cluster.Address, err error) {
	deposit, empty := s.defaults, true
	read := func(column string, parse func(cell string) error) {
		if i, has := s.columns[column]; has && cells[i] != "" && err == nil {
			if empty, err = false, parse(cells[i]); err != nil {
				err = fmt.Errorf("%s: %w", column, err)
			}
		}
	}
	var typed, addressed bool // whether the row itself has said so
	setType := func(compounding bool) error {
		if typed && deposit.Compounding != compounding {
			return errors.New("it contradicts the " + credentialsColumn)
		}
		typed, deposit.Compounding = true, compounding
		return nil
	}
	setAddress := func(cell string) error {
		address, err := cluster.ParseAddress(cell)
		if err == nil && addressed && address != deposit.WithdrawalAddress {
			return errors.New("it contradicts the " + withdrawalColumn)
		}
		addressed, deposit.WithdrawalAddress = true, address
		return err
	}
	read(withdrawalColumn, setAddress)
	read(recipientColumn, func(cell string) error { return recipient.UnmarshalText([]byte(cell)) })
	read(amountColumn, func(cell string) (err error) {
		deposit.Gwei, err = s.parseAmount(cell)
		return err
	})
	read(credentialsColumn, func(cell string) error {
		compounding, address, err := parseCredentials(cell)
		if err == nil && address != "" {
			err = setAddress(address)
		}
		return cmp.Or(err, setType(compounding))
	})
	read(compoundingColumn, func(cell string) error {
		compounding, err := parseYesNo(cell)
		return cmp.Or(err, setType(compounding))
	})
	switch {
	case !addressed && slices.ContainsFunc(cells, totalCell.MatchString):
		err = errors.New("it looks like a total, and not like a validator; remove it")
	case err != nil:
	case empty:
		err = errors.New("it says nothing of a validator; fill it in, or remove it")
	case deposit.WithdrawalAddress == cluster.Address{}:
		err = fmt.Errorf("it has no %s; fill it in, or give --withdrawal-address", withdrawalColumn)
	default:
		err = deposit.Validate(s.network)
	}
	return deposit, recipient, err
}

func (s *sheet) parseAmount(cell string) (userfile.Uint, error) {
	if s.unit == "gwei" {
		gwei, err := strconv.ParseUint(cell, 10, 64)
		if err != nil {
			return 0, fmt.Errorf("%.40q is not a whole number of Gwei; write out all its digits", cell)
		}
		return userfile.Uint(gwei), nil
	}
	plain, err := userfile.Decimal(cell)
	if err != nil {
		return 0, err
	}
	return s.network.Coin().Parse(plain)
}

// credentialsCell is a type, which a spreadsheet may have made a number, or whole withdrawal credentials.
var credentialsCell = regexp.MustCompile(`^(?:0x)?0?([12])(?:[.,]0+|0{22}([0-9a-f]{40}))?$`)

func parseCredentials(cell string) (compounding bool, address string, err error) {
	cell = strings.ToLower(cell)
	if parts := credentialsCell.FindStringSubmatch(cell); parts != nil {
		return parts[1] == "2", parts[2], nil
	} else if cell != "compounding" && cell != "regular" {
		err = fmt.Errorf("%.40q is neither 0x01 nor 0x02", cell)
	}
	return cell == "compounding", "", err
}

func parseYesNo(cell string) (bool, error) {
	switch strings.ToLower(cell) {
	case "yes", "y", "true", "1":
		return true, nil
	case "no", "n", "false", "0":
		return false, nil
	}
	return false, fmt.Errorf("%.40q is neither yes nor no", cell)
}
