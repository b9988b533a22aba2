package status

import "fmt"

// Radio is the state of the card. The fields from Address to BroadcastRate are
// those of a radio that is up.
type Radio struct {
	Interface     string  `json:"interface"`
	Mode          string  `json:"mode"`
	State         string  `json:"state"`
	Address       string  `json:"address"`
	MTU           int     `json:"mtu"`
	Driver        string  `json:"driver,omitempty"`
	Country       string  `json:"country,omitempty"`
	Channel       int     `json:"channel,omitempty"`
	WidthMHz      int     `json:"width_mhz,omitempty"`
	HT            bool    `json:"ht,omitempty"`
	SSID          string  `json:"ssid,omitempty"`
	BSSID         string  `json:"bssid,omitempty"`
	BroadcastRate float64 `json:"broadcast_rate,omitempty"` // Mbit/s

	// These count from the daemon's start.
	Recoveries      uint64 `json:"recoveries"`
	Resets          uint64 `json:"resets"`
	LastReset       string `json:"last_reset,omitempty"` // its reason
	Rejoins         uint64 `json:"rejoins"`
	StationsDeleted uint64 `json:"stations_deleted"`
}

// The states of a Radio that are no fault. Each other one has a warning whose code
// is "radio_" and the state.
const (
	RadioStarting  = "starting"
	RadioUp        = "up" // it carries frames
	RadioResetting = "resetting"
)

// String is the line that `broadside status` shows.
func (r Radio) String() string {
	line := r.Interface + " is " + r.State
	if r.Address != "" {
		line += fmt.Sprintf(", %s, MTU %d", r.Address, r.MTU)
	}
	if r.Channel != 0 {
		line += fmt.Sprintf(", channel %d", r.Channel)
	}
	if r.SSID != "" {
		line += fmt.Sprintf(", cell %s (%s)", r.SSID, r.BSSID)
	}
	if r.Resets > 0 {
		line += fmt.Sprintf("; resets: %d (last: %s)", r.Resets, r.LastReset)
	}
	return line
}
