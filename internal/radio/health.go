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

func (m *Manager) reportFault(err error) {
	m.report(status.Radio{State: faultStates[faultOf(err).Kind]}, nil, []status.Warning{FaultWarning(m.cfg.Interface, err)})
}

// reportReset publishes and counts a reset. Resets after a long silence are routine on an
// empty road, so they are not logged.
func (m *Manager) reportReset(why symptom) {
	if why != silent {
		m.log.print(slog.LevelWarn, "resetting the card", "cause", symptomTexts[why])
	}
	m.report(status.Radio{State: status.RadioResetting, LastReset: string(why)}, nil, m.Health())
	m.count(&m.status.Resets, 1)
}

func (m *Manager) reportUp(l link) {
	s := m.card.State()
	now := status.Radio{
		State: status.RadioUp, Address: l.Addr().String(), MTU: l.MTU(), Driver: s.Driver, Country: s.Country,
		Channel: s.Channel, WidthMHz: s.WidthMHz, HT: s.HT, SSID: s.SSID, BSSID: s.BSSID.String(), BroadcastRate: s.BroadcastRate,
	}
	if was := m.State().State; was != status.RadioUp && was != status.RadioResetting {
		m.log.print(slog.LevelInfo, "the radio is up", "address", now.Address, "mtu", now.MTU, "channel", now.Channel, "bssid", now.BSSID)
		if was != status.RadioStarting {
			m.count(&m.status.Recoveries, 1)
		}
	}
	m.report(now, l, m.warnings(s))
}

// warnings returns the warnings of a radio that is up. No message may contain a number
// that keeps changing, or every tick would look like a change in health.
func (m *Manager) warnings(s driver.State) (all []status.Warning) {
	add := func(code, message, hint string) {
		all = append(all, status.Warning{Code: code, Message: message, Hint: hint})
	}
	for _, message := range s.Warnings {
		add("radio_limited", message, "The device goes on, but another card may do better.")
	}
	if issues := KnownIssuesOf(s.Driver); issues.Useless {
		add("radio_limited", "the driver "+s.Driver+" "+issues.Limits, "Use "+GoodCard+".")
	}
	if s.OtherCell {
		add("radio_split_cell",
			fmt.Sprintf("the card ignores the fixed BSSID %s, as a Raspberry Pi's own WiFi does, and misses devices in other cells", m.cfg.BSSID),
			"The device keeps looking for their cells, but may miss short contacts. Use "+GoodCard+".")
	}
	if why := m.symptoms.confirmed(); why != "" && time.Since(m.symptoms.resetAt) < m.symptoms.gap {
		add("radio_stalled", symptomTexts[why]+", though it was reset",
			"It will be reset again. Check its antenna and power supply, and look in `dmesg`.")
	}
	m.retries.forgetOldLosses()
	if m.retries.unstable() {
		add("radio_unstable", "the card is lost again and again",
			"Check its plug and power supply. `broadside doctor` tells whether another program is using it.")
	}
	return all
}

// report publishes a new status and new warnings. It keeps the counters of the old status,
// and logs the warnings that are new.
func (m *Manager) report(now status.Radio, l link, health []status.Warning) {
	m.mu.Lock()
	was := m.status
	oldHealth := m.health
	now.Interface, now.Mode = was.Interface, was.Mode
	now.LastReset = cmp.Or(now.LastReset, was.LastReset)
	now.Recoveries = was.Recoveries
	now.Resets = was.Resets
	now.Rejoins = was.Rejoins
	now.StationsDeleted = was.StationsDeleted
	if l == nil {
		m.drops = m.allDrops()
	}
	m.status = now
	m.link = l
	m.health = health
	m.mu.Unlock()
	for _, w := range health {
		if !slices.Contains(oldHealth, w) {
			m.log.print(slog.LevelWarn, w.Message, "code", w.Code, "hint", w.Hint)
		}
	}
}

func (m *Manager) count(counter *uint64, more int) {
	m.mu.Lock()
	defer m.mu.Unlock()
	*counter += uint64(more)
}

// The log is written to an SD card, so it is rate limited: a burst of logBurst lines, and
// then one line in every logEvery.
const (
	logBurst = 40
	logEvery = 10 * time.Minute
)

type rateLimitedLog struct {
	log *slog.Logger
	// refilledAt is when the full burst will be available again.
	refilledAt time.Time
}

func (l *rateLimitedLog) print(level slog.Level, message string, args ...any) {
	if debt := max(time.Until(l.refilledAt), 0); debt < logBurst*logEvery {
		l.refilledAt = time.Now().Add(debt + logEvery)
		l.log.Log(context.Background(), level, message, args...)
	}
}
