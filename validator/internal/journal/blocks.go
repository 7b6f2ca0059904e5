package journal

import (
	"slices"

	"github.com/alea-dv/dvnode/duties"
	"github.com/alea-dv/dvnode/validator/internal/status"
)

// keptBlocks are kept however old they are, since most clusters propose seldom.
const keptBlocks = 5

func blockOf(report duties.Report) status.Block {
	b := report.Block
	block := status.Block{Slot: uint64(report.Slot), FromBuilder: b.FromBuilder}
	if b.Chosen {
		block.Operator, block.ValueGwei, block.BestClaimGwei = new(b.Owner), uint64(b.Worth), uint64(b.Best)
	}
	return block
}

func (j *Journal) keepBlock(report duties.Report) {
	j.blocks = slices.Concat([]status.Block{blockOf(report)}, j.blocks[:min(len(j.blocks), keptBlocks-1)])
}

func (j *Journal) writeBlock(b status.Block) {
	if b.Operator == nil {
		j.logger.Info("block won a race", "slot", b.Slot, "payload", b.Source())
		return
	}
	j.logger.Info("block chosen", "slot", b.Slot, "operator", *b.Operator, "payload", b.Source(),
		"value", status.Ether(b.ValueGwei), "best_claim", status.Ether(b.BestClaimGwei))
}
