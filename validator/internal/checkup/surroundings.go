package checkup

import (
	"math"
	"slices"
	"strings"

	"github.com/alea-dv/dvnode/validator/internal/status"
)

// Surroundings judges the beacon nodes, the other operators and the clocks, in
// the words of the log and the page. Beacon nodes that were probed just now
// stand in for what s says of them.
func Surroundings(s *status.Status, probed []status.Beacon) []status.Finding {
	beacons := slices.Clone(probed)
	for _, beacon := range s.Beacons {
		if !slices.ContainsFunc(probed, func(b status.Beacon) bool { return b.Name == beacon.Name }) {
			beacons = append(beacons, beacon)
		}
	}
	var lines []status.Finding
	if len(beacons) == 0 {
		lines = append(lines, found(status.Fail, "no beacon node is named",
			"Give --beacon, or put it in the data directory's config.yaml."))
	}
	for _, beacon := range beacons {
		if beacon.State == "ok" {
			lines = append(lines,
				passed("beacon node %s (%s) is synced, at slot %d", beacon.Name, beacon.Version, beacon.HeadSlot))
		}
	}
	troubles := slices.DeleteFunc(slices.Clone(s.Findings), func(f status.Finding) bool {
		return strings.HasPrefix(f.Key, "beacon/")
	})
	troubles = append((&status.Status{Cluster: s.Cluster, Beacons: beacons}).BeaconFindings(), troubles...)

	clocks, furthest := 0, 0.0
	for _, peer := range s.Operators {
		if peer.Number == s.Self || !peer.Linked {
			continue
		}
		lines = append(lines, passed("%s holds the same cluster file, runs %s, and is %.1f ms away (%s)", peer,
			peer.Version, peer.RoundTripSeconds*1000, peer.Route))
		if peer.ClockOffsetSeconds != nil {
			clocks, furthest = clocks+1, max(furthest, math.Abs(*peer.ClockOffsetSeconds))
		}
	}
	switch {
	case slices.ContainsFunc(troubles, func(f status.Finding) bool { return strings.HasSuffix(f.Key, "/clock") }):
	case clocks == 0:
		lines = append(lines, found(status.Warn, "there is no other operator's clock to compare this one with",
			"Check that timedatectl says that the clock is synchronized."))
	default:
		lines = append(lines, passed("this machine's clock is within %.0f ms of %s", math.Ceil(furthest*1000),
			status.Count(clocks, "other")))
	}
	for _, trouble := range troubles {
		if !mayPass(trouble) {
			trouble.Level = status.Fail
		}
		lines = append(lines, trouble)
	}
	return lines
}

// mayPass picks out what is news of another's node, history, a planned wait, or the chain's doing. The rest is
// a fault of the set-up, and so a failure here even while the cluster makes up for it.
func mayPass(f status.Finding) bool {
	return strings.HasSuffix(f.Key, "/problem") || strings.HasPrefix(f.Key, "validators/") ||
		strings.HasPrefix(f.Key, status.KeyBlocks) ||
		slices.Contains([]string{status.KeyDuties, status.KeyGap, "fork", status.KeyWatch, status.KeyRestored}, f.Key)
}
