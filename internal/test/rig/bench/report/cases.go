package report

import (
	"fmt"
	"time"
)

// The scenarios.
const (
	Steady   = "steady"
	First    = "first"
	Drive    = "drive"
	Small    = "small"
	Many     = "many"
	Unshaped = "unshaped"
	Share    = "share"
	Patch    = "patch"
	Halves   = "halves"
	Cast     = "cast"
	Urgent   = "urgent"
	Crowd    = "crowd"
)

// The cases of Many and of Unshaped.
const (
	Update  = "update"
	Alone   = "alone"
	Publish = "publish"

	Huge      = "one huge file"
	ManyFiles = "many files"
)

// The cases of Patch, beside Huge and the real files, of Halves and of Crowd.
const (
	Tiles = "MBTiles, 1% of rows changed"

	TwoHalves = "two devices with different halves"
	Holders   = "a blank device and three holders"

	Alike     = "alike"
	Differing = "differing"
)

// PatchPairs are real files of which there are two versions, and a generated one.
var PatchPairs = []string{"denmark-fuel.gpx", "navaids.csv", "ottawa-speedcams.ov2", "monaco.osm.pbf", Tiles}

// CrowdTime is how long a crowd's airtime is measured.
const CrowdTime = 10 * time.Second

// The shares of frames that the receivers of Cast lose.
const (
	CastLoss = 0.1
	WeakLoss = 0.7
)

// An Audience is a case of Cast.
type Audience struct {
	Receivers int
	Weak      bool // one of them
}

func (a Audience) String() string {
	if a.Weak {
		return fmt.Sprintf("%d and a weak one", a.Receivers-1)
	}
	return fmt.Sprintf("%d receivers", a.Receivers)
}

// The cases of Cast and Urgent.
var (
	Audiences    = []Audience{{8, false}, {2, false}, {8, true}}
	UrgentLosses = []float64{0, 0.1}
)

// The tools that the report treats specially.
const (
	Broadside = "Broadside"
	Blind     = "blind sender"
	Rsync     = "rsync"
	uftp      = "UFTP"
)

// Tools are those that are compared, in the report's order.
var Tools = []string{Broadside, uftp, Rsync, "NNCP", "Syncthing"}

// How long a run waits before it records Never.
const (
	FirstLimit  = 15 * time.Second
	UpdateLimit = 20 * time.Second
	FillLimit   = 45 * time.Second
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

// LossName names a share of frames lost.
func LossName(loss float64) string {
	if loss == 0 {
		return "no loss"
	}
	return fmt.Sprintf("%.0f%% loss", 100*loss)
}

// A SharedContact is a case in which every device of some pairs has data to send.
type SharedContact struct {
	Pairs int
	Contact
}

func (c SharedContact) String() string { return fmt.Sprintf("%d devices, %v", 2*c.Pairs, c.Contact) }

const (
	long  = 10 * time.Second
	short = 3 * time.Second
)

// The cases of Steady, Small, Share and First. Contacts[0] can move the most.
var (
	Contacts = []Contact{
		{2304, long, 0}, {2304, long, 0.1}, {2304, long, 0.3}, {2304, short, 0.1},
		{1500, long, 0}, {1500, long, 0.1}, {1500, long, 0.3}, {1500, short, 0.1},
	}
	SmallContacts  = []Contact{Contacts[0], Contacts[1], Contacts[4], Contacts[5]}
	SharedContacts = append(shared(1, Contacts), shared(2, Contacts[:2])...)
	FirstLosses    = []float64{0, 0.3}
)

func shared(pairs int, contacts []Contact) (cases []SharedContact) {
	for _, c := range contacts {
		cases = append(cases, SharedContact{pairs, c})
	}
	return cases
}
