package cluster

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"

	"github.com/alea-dv/dvnode/internal/userfile"
)

// The beacon chain's amounts, in Gwei. They are the same on every network.
const (
	ether      = 1_000_000_000
	minDeposit = ether
	// MaxDeposit is all that a validator with 0x02 credentials can stake.
	MaxDeposit = 2048 * ether
	// FullDeposit starts a validator, and is all that one with 0x01 credentials can stake.
	FullDeposit = 32 * ether
)

// Coin is what people stake on a network.
type Coin struct {
	Name string
	// Gwei is how much the beacon chain credits for one. Gnosis's deposit contract multiplies by 32.
	Gwei uint64
}

var amountPattern = regexp.MustCompile(`^(\d{1,8})(?:\.(\d{1,9}))? ?([a-zA-Z]*)$`)

// Parse returns an amount such as 32 or 40.5 in the beacon chain's Gwei.
func (c Coin) Parse(text string) (userfile.Uint, error) {
	parts := amountPattern.FindStringSubmatch(strings.TrimSpace(text))
	if parts == nil || parts[3] != "" && !strings.EqualFold(parts[3], c.Name) {
		return 0, fmt.Errorf("%.40q is not an amount of %s; write it as 32 or 40.5, with no commas and not in Gwei",
			text, c.Name)
	}
	billionths, err := strconv.ParseUint(parts[1]+(parts[2] + "000000000")[:9], 10, 64)
	return userfile.Uint(billionths * (c.Gwei / ether)), err
}

// Format writes an amount exactly, with the coin's name.
func (c Coin) Format(gwei userfile.Uint) string {
	const fraction = 100_000_000_000_000 // 14 places, which one Gwei of a GNO takes
	text := fmt.Sprintf("%d.%014d", uint64(gwei)/c.Gwei, uint64(gwei)%c.Gwei*(fraction/c.Gwei))
	return strings.TrimSuffix(strings.TrimRight(text, "0"), ".") + " " + c.Name
}
