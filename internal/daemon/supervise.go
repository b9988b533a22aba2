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

// healthEvery is how late a change of health may be told.
const healthEvery = time.Second

// supervise reloads the configuration, and tells systemd and the readers of the
// events how the daemon is.
func (d *device) supervise(ctx context.Context, hangups <-chan os.Signal) {
	notify(systemd.SdNotifyReady)
	defer notify(systemd.SdNotifyStopping)
	var last []status.Warning
	for ticker := time.NewTicker(healthEvery); ; {
		_, ofModes := d.extension.Report()
		if health := d.health(ofModes); last == nil || !slices.Equal(health, last) {
			last = health
			d.local.events.Publish(status.Event{Type: status.HealthChanged, Health: health})
			notify("STATUS=" + summary(health))
		}
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		case <-hangups:
			notify(systemd.SdNotifyReloading + "\n" + systemd.SdNotifyMonotonicUsec())
			d.reloaded.Store(d.reload())
			notify(systemd.SdNotifyReady)
		}
	}
}

// notify does nothing outside systemd. If a message is lost, systemd acts on that.
func notify(state string) { _, _ = systemd.SdNotify(false, state) }

func summary(health []status.Warning) string {
	if len(health) == 0 {
		return "Health: good"
	}
	return fmt.Sprintf("%s: %s", text.Count(len(health), "warning"), text.Safe(health[0].Message))
}

// reload returns nil if the whole file is now in force.
func (d *device) reload() *status.Warning {
	cfg, err := config.Load(d.path)
	if err == nil {
		err = d.local.reconfigure(cfg)
	}
	if err != nil {
		d.local.log.Error("the configuration was not reloaded, and the old settings stay in force", "error", err)
		return &status.Warning{
			Code: "config_invalid", Message: "the configuration was not reloaded: " + strings.ReplaceAll(err.Error(), "\n", "; "),
			Hint: "The old settings stay in force until the next start. Mend the file, try it with `broadside config check`, and reload.",
		}
	}
	d.local.log.Info("the configuration was reloaded")
	fixed := slices.DeleteFunc(config.Differences(d.started, cfg), func(key string) bool { return !needsRestart(key) })
	if len(fixed) == 0 {
		return nil
	}
	w := &status.Warning{
		Code: "restart_needed", Message: "changes to " + strings.Join(fixed, ", ") + " are not in force yet",
		Hint: "Restart the daemon: `systemctl restart broadside`.",
	}
	d.local.log.Warn(w.Message, "code", w.Code)
	return w
}

func needsRestart(key string) bool {
	return key == "store.dir" || key == "status.socket" || strings.HasPrefix(key, "radio.") || config.IsModeKey(key)
}

// watchdog returns what the event loop calls at each turn. It feeds systemd's
// watchdog, if there is one, four times in each of its periods.
func watchdog() (turn func(now time.Duration)) {
	period, _ := systemd.SdWatchdogEnabled(false) // 0 also if systemd's variables are garbled
	var next time.Duration
	return func(now time.Duration) {
		if period > 0 && now >= next {
			next = now + period/4
			notify(systemd.SdNotifyWatchdog)
		}
	}
}
