package status

import "fmt"

// Radio is the state of the WiFi card. The fields from Address to BroadcastRate are set only
// while the radio is up.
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

	// These counters start at 0 when the daemon starts.
	Recoveries      uint64 `json:"recoveries"`
	Resets          uint64 `json:"resets"`
	LastReset       string `json:"last_reset,omitempty"` // the reason for the last reset
	Rejoins         uint64 `json:"rejoins"`
	StationsDeleted uint64 `json:"stations_deleted"`
}

// These are the states of a Radio that are not faults. Every other state comes with a warning,
// whose code is "radio_" followed by the state.
const (
	RadioStarting  = "starting"
	RadioUp        = "up" // the radio carries frames
	RadioResetting = "resetting"
)

// String returns the line that `broadside status` shows for the radio.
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
