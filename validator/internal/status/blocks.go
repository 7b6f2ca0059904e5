package status

import (
	"fmt"
	"strconv"
	"time"
)

// KeyBlocks begins the keys of the findings about blocks.
const KeyBlocks = "blocks/"

// demotionNews is how long a demotion is a finding. For a small cluster it can last for months.
const demotionNews = 24 * time.Hour

// Blocks is how the cluster comes by its blocks.
type Blocks struct {
	// Rule is "choice", or "race" in mode paper and until every operator has been upgraded.
	Rule string `json:"rule"`
	// Latest has the last few since the start, the newest first.
	Latest    []Block    `json:"latest"`
	Demotions []Demotion `json:"demotions"`
}

// Block is one that the cluster decided on.
type Block struct {
	Slot uint64 `json:"slot"`
	// Operator is the one whose block it was. After a race it is nil, and the amounts are not known.
	Operator      *int   `json:"operator"`
	ValueGwei     uint64 `json:"value_gwei"`
	BestClaimGwei uint64 `json:"best_claim_gwei"`
	FromBuilder   bool   `json:"from_builder"`
}

// Demotion is an operator's latest. It has ended if no blocks are left.
type Demotion struct {
	Operator   int    `json:"operator"`
	Slot       uint64 `json:"slot"`
	Reason     string `json:"reason"`
	Times      int    `json:"times"`
	BlocksLeft int    `json:"blocks_left"`
}

// Source says where the payload came from.
func (b Block) Source() string {
	if b.FromBuilder {
		return "builder"
	}
	return "local"
}

// Ether writes an amount without rounding it.
func Ether(gwei uint64) string { return strconv.FormatFloat(float64(gwei)/1e9, 'f', -1, 64) + " ETH" }

// name copes with a number that another release's status gives and this one's list lacks.
func (s *Status) name(operator int) string {
	if operator < 0 || operator >= len(s.Operators) {
		return fmt.Sprint("operator ", operator)
	}
	return s.Operators[operator].String()
}

func (s *Status) describeBlock(b Block) string {
	if b.Operator == nil {
		return fmt.Sprintf("slot %d, %s payload, won a race", b.Slot, b.Source())
	}
	return fmt.Sprintf("slot %d, from %s, %s payload, worth %s; the best claim was %s",
		b.Slot, s.name(*b.Operator), b.Source(), Ether(b.ValueGwei), Ether(b.BestClaimGwei))
}

func (s *Status) describeDemotion(d Demotion) string {
	return fmt.Sprintf("%s is demoted: in slot %d %s", s.name(d.Operator), d.Slot, d.Reason)
}

func (s *Status) blockFindings() (findings []Finding) {
	warn := func(key, text, remedy string) {
		findings = append(findings, Finding{Warn, KeyBlocks + key, text, remedy})
	}
	for _, d := range s.Blocks.Demotions {
		if d.BlocksLeft > 0 && s.Chain != nil && s.Time.Sub(s.Chain.Start(d.Slot)) < demotionNews {
			warn(fmt.Sprint("demoted/", d.Operator), s.describeDemotion(d),
				"Its blocks now come last. Its operator should read the logs of its beacon node, execution client "+
					"and builders for that slot.")
		}
	}
	var with, without, outdated []string
	for _, o := range s.Operators {
		switch {
		case o.Outdated && s.Blocks.Rule == "choice":
			outdated = append(outdated, o.String())
		case o.Builder == nil:
		case *o.Builder:
			with = append(with, o.String())
		default:
			without = append(without, o.String())
		}
	}
	if len(with) > 0 && len(without) > 0 {
		warn("builder", fmt.Sprintf("the operators differ on --builder: it is on at %s, and off at %s",
			List(with), List(without)),
			"Set it on all operators or on none. Until then, builders' blocks are not taken.")
	}
	if len(outdated) > 0 {
		warn("outdated", "a release that cannot choose among blocks is running again at "+List(outdated),
			"Upgrade it again. Until then, it helps with a block only if the others are too few without it.")
	}
	return findings
}
