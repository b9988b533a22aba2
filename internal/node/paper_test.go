package node_test

// This file walks through the claims of Zahn, O'Shea and Rowstron, "Feasibility
// of Content Dissemination Between Devices in Moving Vehicles" (CoNEXT 2009),
// by counting frames on the emulated channel.

import (
	"encoding/binary"
	"math"
	"math/rand/v2"
	"testing"
	"time"

	"broadside/certs"
	"broadside/discovery"
	"broadside/internal/node/sim"
	"broadside/internal/proto/wire"
	"broadside/internal/test/must"
)

// putFiles gives a finder the files with the numbers from first up to, but not including, end.
// Files with a number below newerEnd are in version 2, and the rest are in version 1.
func putFiles(f *discovery.Finder, first, end, newerEnd int) {
	for i := first; i < end; i++ {
		r := discovery.Record{File: certs.NewFileID("maps", string(binary.AppendUvarint(nil, uint64(i))))}
		r.Stamp.Version = 1
		if i < newerEnd {
			r.Stamp.Version = 2
		}
		f.Put(r, discovery.State(certs.NewFileID(string(rune(r.Stamp.Version)), string(r.File[:]))))
	}
}

// oneRound is long enough for a round, and too short for the next to begin.
const oneRound = 90 * time.Millisecond

// Section 4.1: a group of 500 files in a filter of 9,144 bits with 12 hashes
// has a false-positive rate of about 0.0154%. A false positive in the version
// filter hides a differing file for one round, so the misses give the rate.
func TestPaperFalsePositiveRate(t *testing.T) {
	const rounds, group = 3000, 500
	var older, newer discovery.Finder
	putFiles(&older, 0, group, 0)
	putFiles(&newer, 0, group, group)
	random := rand.New(rand.NewPCG(1, 1))
	found := map[certs.FileID]int{}
	for round := range rounds {
		w := sim.New(uint64(round))
		w.Path = sim.Everywhere(clean)
		traffic := countTraffic(w)
		startDiscovery(w, random, new(older), new(newer), func(r discovery.Record) { found[r.File]++ })
		w.Run(oneRound)
		if frames, size := traffic.frames[wire.Filters], traffic.bytes[wire.Filters]; frames != 1 || size != 18+2*9144/8 {
			t.Fatalf("the group took %d frames and %d bytes, want one frame with two filters of 9,144 bits", frames, size)
		}
	}
	missed, worst := rounds*group, 0
	for _, times := range found {
		missed = missed - times
		worst = max(worst, rounds-times)
	}
	rate := float64(missed) / (rounds * group)
	t.Logf("false-positive rate %.3g; no file was missed in more than %d of %d rounds", rate, worst, rounds)
	if rate < 1.2e-4 || rate > 2e-4 {
		t.Errorf("false-positive rate %.3g, want about 1.54e-4", rate)
	}
	// Unlike the paper, Broadside salts each filter afresh, so the same file is not missed in every round.
	if len(found) != group || worst > 6 {
		t.Errorf("%d files were found, and one was missed in %d rounds", len(found), worst)
	}
}

// tenThousandEach returns the finders of two devices. Each has 10,000 files, and 5,000 of those
// are common to both. differing says how many of the common files are newer on the second device.
func tenThousandEach(differing int) (first, second discovery.Finder) {
	putFiles(&first, 0, 10_000, 0)
	putFiles(&second, 0, 5000, differing)
	putFiles(&second, 10_000, 15_000, 0)
	return first, second
}

// Section 5.5: when nothing differs, finding that out takes at most 60 frames.
func TestPaperSixtyFramesWhenNothingDiffers(t *testing.T) {
	a, b := tenThousandEach(0)
	most := 0
	for seed := range uint64(20) {
		w := sim.New(seed)
		w.Path = sim.Everywhere(clean)
		traffic := countTraffic(w)
		startDiscovery(w, rand.New(rand.NewPCG(seed, 2)), new(a), new(b),
			func(r discovery.Record) { t.Errorf("%s was offered", r.File) })
		w.Run(20 * time.Second) // They must remember the result, and start no second round.
		if traffic.frames[wire.Filters] != 20 {
			t.Errorf("seed %d: %d groups, want 20", seed, traffic.frames[wire.Filters])
		}
		most = max(most, traffic.totalFrames())
	}
	t.Logf("at most %d frames", most)
	if most > 60 {
		t.Errorf("%d frames, want at most 60", most)
	}
}

// Section 5.5: when 500 of the common files differ, the first 3 frames find 25
// on average. As in the paper, the third frame is the initiator's records, so
// the count is of files that the responder then knows to fetch.
func TestPaperTwentyFiveFilesInThreeFrames(t *testing.T) {
	const runs = 100
	older, newer := tenThousandEach(500)
	early, all := 0, 0
	for seed := range uint64(runs) {
		w := sim.New(seed)
		w.Path = sim.Everywhere(clean)
		traffic := countTraffic(w)
		startDiscovery(w, rand.New(rand.NewPCG(seed, 3)), new(newer), new(older), func(discovery.Record) {
			all++
			if traffic.totalFrames() <= 3 {
				early++
			}
		})
		w.Run(oneRound)
	}
	t.Logf("%.1f files in the first 3 frames, %.2f in the round", float64(early)/runs, float64(all)/runs)
	if early < 23*runs || early > 27*runs {
		t.Errorf("%.1f files in the first 3 frames, want about 25", float64(early)/runs)
	}
	if all < 499*runs || all > 500*runs {
		t.Errorf("%.2f files in the round, want 499 to 500", float64(all)/runs)
	}
}

// meanFrames returns how many acknowledgements, and how many frames in all, the transfer of a
// blob takes on average. The first request counts as an acknowledgement, and so do lost ones.
func meanFrames(t *testing.T, size int, loss float64) (wants, frames float64) {
	const runs = 100
	content := make([]byte, size)
	must.Get(rand.NewChaCha8([32]byte{}).Read(content))
	blob := newMemoryBlob(content)
	for seed := range uint64(runs) {
		w := sim.New(seed)
		w.Path = sim.Everywhere(sim.Path{Rate: sim.FullRate, Loss: loss})
		traffic := countTraffic(w)
		startTransfer(w, blob)
		w.Run(3 * time.Second)
		if !blob.done {
			t.Fatalf("seed %d: %d bytes did not arrive", seed, size)
		}
		wants += float64(traffic.frames[wire.Want]) / runs
		frames += float64(traffic.totalFrames()) / runs
	}
	return wants, frames
}

// Section 4.2: p blocks take O(log p) acknowledgements, where TCP takes O(p).
func TestPaperAcknowledgementsGrowAsLogP(t *testing.T) {
	for _, loss := range []float64{0, 0.3} {
		for p := 6; p <= wire.Window; p *= 2 {
			wants, _ := meanFrames(t, p*certs.BlockSize, loss)
			t.Logf("loss %.0f%%, %3d blocks: %.1f acknowledgements", 100*loss, p, wants)
			// The limit allows one acknowledgement to open the transfer, one each time that the
			// missing blocks are halved, and one to close it. Each is sent until it arrives.
			if limit := (2 + math.Log2(float64(p))) / (1 - loss); wants > limit {
				t.Errorf("want at most %.1f", limit)
			}
		}
	}
}

// Section 4.2: for 1 MB at 30% loss, acknowledgements are under 1% of frames.
func TestPaperAcknowledgementsUnderOnePercent(t *testing.T) {
	const size, loss = 1_000_000, 0.3
	wants, frames := meanFrames(t, size, loss)
	least := float64(size) / certs.BlockSize / (1 - loss)
	t.Logf("%.1f acknowledgements in %.0f frames (%.2f%%); the least possible is %.0f frames", wants, frames, 100*wants/frames, least)
	if wants >= frames/100 {
		t.Error("want under 1%")
	}
	// Sending needless data would lower the percentage too, so the total has a limit.
	if frames > 1.2*least {
		t.Error("want at most 20% over the least")
	}
}
