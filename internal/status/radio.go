package status

import "fmt"

// Radio is the state of the card.
type Radio struct {
	Interface string `json:"interface"`
	Mode      string `json:"mode"`
	State     string `json:"state"`
	Address   string `json:"address"`
	MTU       int    `json:"mtu"`
	Channel   int    `json:"channel,omitempty"`
	SSID      string `json:"ssid,omitempty"`
	BSSID     string `json:"bssid,omitempty"`
}

// RadioUp is the State of a radio that carries frames.
const RadioUp = "up"

// String is the line that `broadside status` shows.
func (r Radio) String() string {
	line := fmt.Sprintf("%s is %s, %s, MTU %d", r.Interface, r.State, r.Address, r.MTU)
	if r.Channel != 0 {
		line += fmt.Sprintf(", channel %d, cell %s (%s)", r.Channel, r.SSID, r.BSSID)
	}
	return line
}
