package report

import (
	"fmt"
	"time"
)

// These are the names of the scenarios.
const (
	Steady     = "steady"
	First      = "first"
	Drive      = "drive"
	Small      = "small"
	Many       = "many"
	Unshaped   = "unshaped"
	Contention = "contention"
	Patch      = "patch"
	Halves     = "halves"
	OneToMany  = "cast"
	Urgent     = "urgent"
	Crowd      = "crowd"
)

// These are the cases of the scenarios Many and Unshaped.
const (
	Update  = "update"
	Alone   = "alone"
	Publish = "publish"

	Huge      = "one huge file"
	ManyFiles = "many files"
)

// These are the cases of the scenarios Patch, Halves and Crowd. Patch also has Huge and the real files.
const (
	Tiles = "MBTiles, 1% of rows changed"

	TwoHalves = "two devices with different halves"
	Holders   = "a blank device and three holders"

	Alike     = "alike"
	Differing = "differing"
)

// PatchPairs names the files that Patch has in two versions: some real ones, and a generated one.
var PatchPairs = []string{"denmark-fuel.gpx", "navaids.csv", "ottawa-speedcams.ov2", "monaco.osm.pbf", Tiles}

// CrowdTime is how long a crowd's airtime is measured.
const CrowdTime = 10 * time.Second

// These are the fractions of frames that an ordinary and a weak receiver lose in OneToMany.
const (
	OneToManyLoss = 0.1
	WeakLoss      = 0.7
)

// A ReceiverGroup is a case of the scenario OneToMany.
type ReceiverGroup struct {
	Receivers int
	Weak      bool // whether one of the receivers is weak
}

func (a ReceiverGroup) String() string {
	if a.Weak {
		return fmt.Sprintf("%d and a weak one", a.Receivers-1)
	}
	return fmt.Sprintf("%d receivers", a.Receivers)
}

// These are the cases of the scenarios OneToMany and Urgent.
var (
	ReceiverGroups = []ReceiverGroup{{8, false}, {2, false}, {8, true}}
	UrgentLosses   = []float64{0, 0.1}
)

// These are the names of the tools that the report treats specially.
const (
	Broadside = "Broadside"
	Blind     = "blind sender"
	Rsync     = "rsync"
	uftp      = "UFTP"
)

// Tools lists the tools that are compared, in the report's order.
var Tools = []string{Broadside, uftp, Rsync, "NNCP", "Syncthing"}

// These limits say how long a run waits before it records Never.
const (
	FirstLimit    = 15 * time.Second
	UpdateLimit   = 20 * time.Second
	CompleteLimit = 45 * time.Second
)

// A Contact is a case with a fixed rate and loss.
type Contact struct {
	MTU    int
	Length time.Duration
	Loss   float64
}

func (c Contact) String() string { return fmt.Sprintf("MTU %d, %s", c.MTU, c.column()) }

func (c Contact) column() string {
	return fmt.Sprintf("%g s, %s", c.Length.Seconds(), LossName(c.Loss))
}

// LossName returns the name of a case in which that fraction of frames is lost.
func LossName(loss float64) string {
	if loss == 0 {
		return "no loss"
	}
	return fmt.Sprintf("%.0f%% loss", 100*loss)
}

// A ContentionCase is a contact between some pairs of devices on one channel, in which every
// device has data to send.
type ContentionCase struct {
	Pairs int
	Contact
}

func (c ContentionCase) String() string { return fmt.Sprintf("%d devices, %v", 2*c.Pairs, c.Contact) }

const (
	long  = 10 * time.Second
	short = 3 * time.Second
)

// These are the cases of the scenarios Steady, Small, Contention and First. Contacts[0] is
// the contact that can transfer the most.
var (
	Contacts = []Contact{
		{2304, long, 0}, {2304, long, 0.1}, {2304, long, 0.3}, {2304, short, 0.1},
		{1500, long, 0}, {1500, long, 0.1}, {1500, long, 0.3}, {1500, short, 0.1},
	}
	SmallContacts   = []Contact{Contacts[0], Contacts[1], Contacts[4], Contacts[5]}
	ContentionCases = append(contentionCases(1, Contacts), contentionCases(2, Contacts[:2])...)
	FirstLosses     = []float64{0, 0.3}
)

func contentionCases(pairs int, contacts []Contact) (cases []ContentionCase) {
	for _, c := range contacts {
		cases = append(cases, ContentionCase{pairs, c})
	}
	return cases
}
