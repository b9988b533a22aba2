package daemon

import (
	"context"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	systemd "github.com/coreos/go-systemd/v22/daemon"

	"broadside/internal/base/text"
	"broadside/internal/config"
	"broadside/internal/status"
)

// healthCheckInterval is how often the health is checked, and so the longest delay before a
// change is reported.
const healthCheckInterval = time.Second

// reloadAndReportLoop reloads the configuration on each SIGHUP. It also reports the daemon's health
// to systemd and to the event stream whenever the health changes.
func (d *daemon) reloadAndReportLoop(ctx context.Context, hangups <-chan os.Signal) {
	notifySystemd(systemd.SdNotifyReady)
	defer notifySystemd(systemd.SdNotifyStopping)
	var last []status.Warning
	for ticker := time.NewTicker(healthCheckInterval); ; {
		_, modeWarnings := d.extension.Report()
		if health := d.health(modeWarnings); last == nil || !slices.Equal(health, last) {
			last = health
			d.local.events.Publish(status.Event{Type: status.HealthChanged, Health: health})
			notifySystemd("STATUS=" + healthSummary(health))
		}
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		case <-hangups:
			notifySystemd(systemd.SdNotifyReloading + "\n" + systemd.SdNotifyMonotonicUsec())
			d.reloadWarning.Store(d.reload())
			notifySystemd(systemd.SdNotifyReady)
		}
	}
}

// notifySystemd sends a state to systemd, and does nothing if systemd did not start the
// daemon. It ignores errors, because systemd itself reacts when a message does not arrive.
func notifySystemd(state string) { _, _ = systemd.SdNotify(false, state) }

func healthSummary(health []status.Warning) string {
	if len(health) == 0 {
		return "Health: good"
	}
	return fmt.Sprintf("%s: %s", text.Count(len(health), "warning"), text.Safe(health[0].Message))
}

// reload reads the configuration file again and applies it. It returns a warning if the file
// is invalid or if some changes need a restart, and nil otherwise.
func (d *daemon) reload() *status.Warning {
	cfg, err := config.Load(d.configPath)
	if err == nil {
		err = d.local.reconfigure(cfg)
	}
	if err != nil {
		d.local.log.Error("the configuration was not reloaded, and the old settings stay in force", "error", err)
		return &status.Warning{
			Code: "config_invalid", Message: "the configuration was not reloaded: " + strings.ReplaceAll(err.Error(), "\n", "; "),
			Hint: "The old settings stay in force until the next start. Correct the file, try it with `broadside config check`, and reload.",
		}
	}
	d.local.log.Info("the configuration was reloaded")
	restartKeys := slices.DeleteFunc(config.Differences(d.startConfig, cfg), func(key string) bool { return !needsRestart(key) })
	if len(restartKeys) == 0 {
		return nil
	}
	w := &status.Warning{
		Code: "restart_needed", Message: "changes to " + strings.Join(restartKeys, ", ") + " are not in force yet",
		Hint: "Restart the daemon: `systemctl restart broadside`.",
	}
	d.local.log.Warn(w.Message, "code", w.Code)
	return w
}

func needsRestart(key string) bool {
	return key == "store.dir" || key == "status.socket" || strings.HasPrefix(key, "radio.") || config.IsModeKey(key)
}

// watchdog returns a function for the send loop to call on each iteration. If systemd's
// watchdog is enabled, that function resets it four times in each watchdog period.
func watchdog() (keepAlive func(now time.Duration)) {
	// The period is 0 if there is no watchdog, and also if systemd's variables are malformed.
	period, _ := systemd.SdWatchdogEnabled(false)
	var next time.Duration
	return func(now time.Duration) {
		if period > 0 && now >= next {
			next = now + period/4
			notifySystemd(systemd.SdNotifyWatchdog)
		}
	}
}
