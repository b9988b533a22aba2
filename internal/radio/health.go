package radio

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"time"

	"broadside/driver"
	"broadside/internal/status"
)

var faultStates = map[driver.Kind]string{
	driver.Missing: "missing", driver.Blocked: "blocked", driver.Busy: "busy",
	driver.Disturbed: "down", driver.Unusable: "unusable", driver.Failed: "failed",
}

var symptomTexts = map[symptom]string{
	stuck:      "the card takes no frames to send",
	unanswered: "devices in range do not answer, so the card may not be sending",
	slow:       "the card sends at its lowest rates to devices close by",
	silent:     "nobody has been heard for a long time",
}

// FaultWarning describes an error from the card or the link.
func FaultWarning(iface string, err error) status.Warning {
	f := faultOf(err)
	return status.Warning{
		Code: "radio_" + faultStates[f.Kind], Message: iface + ": " + f.Err.Error(),
		Hint: strings.ToUpper(f.Remedy[:1]) + f.Remedy[1:] + ".",
	}
}

func (k *Manager) showFault(err error) {
	k.show(status.Radio{State: faultStates[faultOf(err).Kind]}, nil, []status.Warning{FaultWarning(k.cfg.Interface, err)})
}

// showReset keeps resets on an empty road out of the log, for they are routine.
func (k *Manager) showReset(why symptom) {
	if why != silent {
		k.log.print(slog.LevelWarn, "resetting the card", "cause", symptomTexts[why])
	}
	k.show(status.Radio{State: status.RadioResetting, LastReset: string(why)}, nil, k.Health())
	k.count(&k.status.Resets, 1)
}

func (k *Manager) showUp(l link) {
	s := k.card.State()
	now := status.Radio{
		State: status.RadioUp, Address: l.Addr().String(), MTU: l.MTU(), Driver: s.Driver, Country: s.Country,
		Channel: s.Channel, WidthMHz: s.WidthMHz, HT: s.HT, SSID: s.SSID, BSSID: s.BSSID.String(), BroadcastRate: s.BroadcastRate,
	}
	if was := k.State().State; was != status.RadioUp && was != status.RadioResetting {
		k.log.print(slog.LevelInfo, "the radio is up", "address", now.Address, "mtu", now.MTU, "channel", now.Channel, "bssid", now.BSSID)
		if was != status.RadioStarting {
			k.count(&k.status.Recoveries, 1)
		}
	}
	k.show(now, l, k.warnings(s))
}

// warnings are those of a radio that is up. None holds a figure that changes by
// itself, or each look would be a change of health.
func (k *Manager) warnings(s driver.State) (all []status.Warning) {
	add := func(code, message, hint string) {
		all = append(all, status.Warning{Code: code, Message: message, Hint: hint})
	}
	for _, message := range s.Warnings {
		add("radio_limited", message, "The device goes on, but another card may do better.")
	}
	if r := ReputationOf(s.Driver); r.Useless {
		add("radio_limited", "the driver "+s.Driver+" "+r.Limits, "Use "+GoodCard+".")
	}
	if s.OtherCell {
		add("radio_split_cell",
			fmt.Sprintf("the card ignores the fixed BSSID %s, as a Raspberry Pi's own WiFi does, and misses devices in other cells", k.cfg.BSSID),
			"The device keeps looking for their cells, but may miss short contacts. Use "+GoodCard+".")
	}
	if why := k.symptoms.present(); why != "" && time.Since(k.symptoms.resetAt) < k.symptoms.gap {
		add("radio_stalled", symptomTexts[why]+", though it was reset",
			"It will be reset again. Check its antenna and power supply, and look in `dmesg`.")
	}
	if k.retries.unstable() {
		add("radio_unstable", "the card is lost again and again",
			"Check its plug and power supply. `broadside doctor` tells whether another program is using it.")
	}
	return all
}

// show carries the counts over, and logs the warnings that are new.
func (k *Manager) show(now status.Radio, l link, health []status.Warning) {
	k.mu.Lock()
	was, old := k.status, k.health
	now.Interface, now.Mode, now.LastReset = was.Interface, was.Mode, cmp.Or(now.LastReset, was.LastReset)
	now.Recoveries, now.Resets, now.Rejoins, now.StationsDeleted = was.Recoveries, was.Resets, was.Rejoins, was.StationsDeleted
	if l == nil {
		k.drops = k.allDrops()
	}
	k.status, k.link, k.health = now, l, health
	k.mu.Unlock()
	for _, w := range health {
		if !slices.Contains(old, w) {
			k.log.print(slog.LevelWarn, w.Message, "code", w.Code, "hint", w.Hint)
		}
	}
}

func (k *Manager) count(counter *uint64, more int) {
	k.mu.Lock()
	defer k.mu.Unlock()
	*counter += uint64(more)
}

// The log goes to an SD card, so after logBurst lines it takes one in each logEvery.
const (
	logBurst = 40
	logEvery = 10 * time.Minute
)

type sparingLog struct {
	log *slog.Logger
	// paidAt is when all the lines so far will have been earned.
	paidAt time.Time
}

func (l *sparingLog) print(level slog.Level, message string, args ...any) {
	if owed := max(time.Until(l.paidAt), 0); owed < logBurst*logEvery {
		l.paidAt = time.Now().Add(owed + logEvery)
		l.log.Log(context.Background(), level, message, args...)
	}
}
