package status

import (
	"cmp"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"text/tabwriter"
	"time"
)

const (
	shownSlots     = 64
	shownProposals = 4
	shownMisses    = 4

	notKnown = "not known yet"
)

// Mark returns a level's tag for the start of a line, all of one width.
func (l Level) Mark(color bool) string {
	mark := fmt.Sprintf("%-4s", l)
	if l == Fail {
		mark = "FAIL"
	}
	if !color {
		return mark
	}
	return fmt.Sprintf("\x1b[1;%dm%s\x1b[0m", map[Level]int{OK: 32, Warn: 33, Fail: 31, Wait: 34}[l], mark)
}

// Lines returns the finding and its remedy as they stand in a terminal.
func (f Finding) Lines(color bool) string {
	text := f.Level.Mark(color) + "  " + f.Text + "\n"
	if f.Remedy != "" {
		text += "      → " + f.Remedy + "\n"
	}
	return text
}

// WriteText sets the status out for a terminal.
func (s *Status) WriteText(out io.Writer, color bool) error {
	var text strings.Builder
	// A node of an earlier release may still be running, and gives only the Level.
	fmt.Fprintf(&text, "%s  %s\n      %s\n", cmp.Or(s.HeadlineLevel, s.Level).Mark(color), s.Headline, s.Summary)
	for _, finding := range s.Findings {
		text.WriteString(finding.Lines(color))
	}
	table := tabwriter.NewWriter(&text, 0, 0, 2, ' ', 0)
	row := func(cells ...string) { fmt.Fprintln(table, strings.Join(cells, "\t")) }

	row()
	row("OPERATOR", "STATE", "ROUTE", "ROUND TRIP", "CLOCK", "SIGNING", "VERSION")
	for _, operator := range s.Operators {
		row(s.operatorCells(operator)...)
	}
	row()
	row("BEACON NODE", "STATE", "HEAD", "LATENCY", "VERSION")
	for _, beacon := range s.Beacons {
		row(beacon.Name, beacon.State, fmt.Sprint(beacon.HeadSlot), milliseconds(beacon.LatencySeconds),
			cmp.Or(beacon.Version, "-"))
	}
	row()
	row("Cluster", fmt.Sprintf("%s on %s, %s mode, %s authentication", s.Cluster.Hash, s.Cluster.Network,
		s.Cluster.Mode, s.Cluster.Auth))
	row("Running for", s.Time.Sub(s.Started).Round(time.Second).String())
	row("Validators", s.Validators.describe())
	if s.Settings != (Settings{}) {
		row("Settings", s.Settings.describe())
	}
	for _, line := range s.Approvals {
		row("Under way", line)
	}
	if s.Chain != nil {
		row("Chain",
			fmt.Sprintf("slot %d, epoch %d, %s", s.Chain.Slot, s.Chain.Slot/s.Chain.SlotsPerEpoch, s.Chain.Fork))
		row("Proposals", s.describeProposals())
	}
	if s.Blocks.Rule == "race" {
		row("Blocks", "the quickest wins, as in mode paper and until every operator has run this release")
	}
	for _, block := range s.Blocks.Latest {
		row("Block", s.describeBlock(block))
	}
	for _, d := range s.Blocks.Demotions {
		if d.BlocksLeft > 0 {
			row("Demoted", s.describeDemotion(d)+"; "+Count(d.BlocksLeft, "block")+" to go")
		}
	}
	if s.Chain == nil || s.Record == nil {
		row("Duties", notKnown)
	} else {
		row("Duties", s.Record.describe())
		picture, legend := s.drawSlots()
		row("Recent slots", picture)
		row("", legend)
		misses := s.misses(0)
		for _, m := range misses[max(0, len(misses)-shownMisses):] {
			row("Missed", m.String())
		}
	}
	if err := table.Flush(); err != nil {
		return err
	}
	_, err := io.WriteString(out, text.String())
	return err
}

func (s *Status) operatorCells(o Operator) []string {
	state, route, clock, signing := "working", cmp.Or(o.Route, "-"), "-", "-"
	switch {
	case o.OtherCluster:
		state = "other cluster"
	case !o.Linked:
		state = "unreachable"
	case o.BadShares > 0:
		state = "bad shares"
	case o.Watching:
		state = "watching"
	case o.Problem != "":
		state = "in trouble"
	case o.Silent:
		state = "not signing"
	}
	if o.Number == s.Self {
		route = "this node"
	} else if o.ClockOffsetSeconds != nil {
		clock = fmt.Sprintf("%+d ms", int64(*o.ClockOffsetSeconds*1000))
	}
	if o.Signing != nil {
		signing = fmt.Sprintf("%.0f %%", *o.Signing*100)
	}
	name := fmt.Sprintf("%d %s", o.Number, o.Name)
	return []string{name, state, route, milliseconds(o.RoundTripSeconds), clock, signing, cmp.Or(o.Version, "-")}
}

func milliseconds(seconds float64) string {
	if seconds == 0 {
		return "-"
	}
	return fmt.Sprintf("%.1f ms", seconds*1000)
}

func (s Settings) describe() string {
	text := fmt.Sprintf("fee recipient %s, gas limit %d", s.FeeRecipient, s.GasLimit)
	if s.Overridden > 0 {
		text += ", and their own for " + Count(s.Overridden, "validator")
	}
	return text
}

func (v Validators) describe() string {
	if len(v.ByStatus) == 0 {
		return fmt.Sprintf("%d, whose status and balance are %s", v.Total, notKnown)
	}
	var counts []string
	for _, name := range slices.Sorted(maps.Keys(v.ByStatus)) {
		counts = append(counts, fmt.Sprintf("%d %s", v.ByStatus[name], name))
	}
	return fmt.Sprintf("%s, with %.4f %s",
		List(counts), float64(v.BalanceGwei)/float64(cmp.Or(v.CoinGwei, 1e9)), cmp.Or(v.Coin, "ETH"))
}

func (s *Status) describeProposals() string {
	var list []string
	for _, p := range s.Proposals[:min(len(s.Proposals), shownProposals)] {
		when := "now"
		if wait := p.Time.Sub(s.Time).Round(time.Second); wait > 0 {
			when = "in " + wait.String()
		}
		list = append(list, fmt.Sprintf("slot %d %s", p.Slot, when))
	}
	if more := len(s.Proposals) - len(list); more > 0 {
		list = append(list, fmt.Sprintf("%d more", more))
	}
	if len(list) == 0 && !s.ProposalsKnown {
		return notKnown
	}
	return cmp.Or(List(list), "none is scheduled")
}

// drawSlots gives a character to each recent slot, as high as its earliest duty was late.
func (s *Status) drawSlots() (picture, legend string) {
	first := min(s.Chain.Slot, max(s.Record.FromSlot, s.Chain.Slot+1-min(s.Chain.Slot+1, shownSlots)))
	cells := slices.Repeat([]rune{'·'}, int(s.Chain.Slot+1-first))
	for _, gap := range s.Record.Gaps {
		for slot := max(first, gap.FirstSlot); slot <= min(s.Chain.Slot, gap.LastSlot); slot++ {
			cells[slot-first] = '?'
		}
	}
	seconds, longest := map[uint64]float64{}, 0.001
	for _, slot := range s.Slots {
		has := func(result Result) bool {
			return slices.ContainsFunc(slot.Duties, func(d Duty) bool { return d.Result == result })
		}
		here := slices.DeleteFunc(slices.Clone(slot.Duties), func(d Duty) bool { return d.Outcome != "done" })
		switch {
		case slot.Slot < first || slot.Slot > s.Chain.Slot || len(slot.Duties) == 0:
		case has(Missed):
			cells[slot.Slot-first] = 'X'
		case has(Unknown), len(here) == 0 && has(Pending):
			cells[slot.Slot-first] = '?'
		case len(here) == 0:
			cells[slot.Slot-first] = 'o'
		default:
			earliest := slices.MinFunc(here, func(a, b Duty) int { return cmp.Compare(a.Seconds, b.Seconds) })
			seconds[slot.Slot], longest = earliest.Seconds, max(longest, earliest.Seconds)
		}
	}
	bars := []rune("▁▂▃▄▅▆▇█")
	for slot, took := range seconds {
		cells[slot-first] = bars[int(max(0, took)/longest*float64(len(bars)-1))]
	}
	return string(cells), fmt.Sprintf(
		"from slot %d; █ is %.0f ms into the slot, X a miss, "+
			"o done by the others or before the start, ? not known, · no duty", first, longest*1000)
}
