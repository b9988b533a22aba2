package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"

	"github.com/spf13/cobra"

	"broadside/certs"
	"broadside/internal/cli/command"
	"broadside/internal/config"
	"broadside/internal/daemon"
	"broadside/internal/mode"
	"broadside/internal/mode/address"
	"broadside/internal/mode/cal"
	"broadside/internal/mode/ndn"
	"broadside/internal/mode/tcp"
	"broadside/internal/mode/webshare"
	"broadside/internal/status"
)

// startModes creates the enabled optional modes, and returns them as the daemon's extension. A
// disabled mode is not even constructed.
func startModes(ctx context.Context, host daemon.Host) daemon.Extension {
	cfg := host.Config()
	radio := mode.NewManagedLinkWatcher(cfg.Radio.Interface)
	disks := mode.Disks{Store: func() config.Store { return host.Config().Store }}
	var plans []mode.Plan
	plan := func(name string, section config.Mode, build func() mode.Mode) {
		if section.Enabled {
			plans = append(plans, mode.Plan{Name: name, Mode: build(), LinkWatchers: linkWatchersOf(section, radio)})
		}
	}
	plan("ip", config.Mode{Enabled: cfg.NeedsAddress(), Interfaces: []string{config.TheRadio}}, func() mode.Mode {
		return &address.Manager{
			Configured: cfg.IP.Address, Avoid: cfg.ERRA.Bootstrap, UseExternal: cfg.Radio.Mode == config.ModeNone, Radio: host.Radio, LinkWatcher: radio,
		}
	})
	plan("tcp", cfg.TCP.Mode, func() mode.Mode {
		return tcp.New(tcp.Config{Port: cfg.TCP.Port, NewSecondNode: host.NewSecondNode, Radio: host.Radio, Neighbours: host.Neighbours})
	})
	plan("cal", cfg.CAL.Mode, func() mode.Mode {
		section := cfg.CAL
		section.Dir = cfg.CALDir()
		return cal.New(ctx, section, func() []certs.Authority { return host.Config().Trust }, disks, host.Log)
	})
	plan("erra", cfg.ERRA.Mode, func() mode.Mode { return newERRA(cfg, disks) })
	plan("ndn", cfg.NDN.Mode, func() mode.Mode {
		section := cfg.NDN
		section.Socket = cfg.NDNSocket()
		return ndn.New(ndn.Config{NDN: section, Store: host.Store, Trust: host.Trust, Neighbours: host.Neighbours})
	})
	plan("webshare", cfg.Webshare.Mode, func() mode.Mode { return webshare.New(cfg, disks) })
	return mode.NewSupervisor(host.Log, plans...)
}

func linkWatchersOf(section config.Mode, radio mode.LinkWatcher) (watchers []mode.LinkWatcher) {
	for _, name := range section.Interfaces {
		if name == config.TheRadio {
			watchers = append(watchers, radio)
		} else {
			watchers = append(watchers, mode.ExternalLinkWatcher(name))
		}
	}
	return watchers
}

// withMode is withConfig for a command that needs the daemon to be running the named mode.
func withMode(name string, run func(*cobra.Command, *config.Config, []string) error) func(*cobra.Command, []string) error {
	return withConfig(func(cmd *cobra.Command, cfg *config.Config, args []string) error {
		if !cfg.Enabled(name) {
			return modeOff(name)
		}
		err := run(cmd, cfg, args)
		if requestErr, ok := errors.AsType[*status.RequestError](err); ok && requestErr.Code == http.StatusNotFound {
			return fmt.Errorf("the daemon was started with [%s] off, or is another release\nRestart it: `systemctl restart broadside`", name)
		}
		return explainNoDaemon(err)
	})
}

func modeOff(name string) error {
	return fmt.Errorf("[%s] is off\nSet `enabled = true` under [%[1]s], and restart the daemon", name)
}

// doJob asks the daemon to run a status.Job, and shows its progress under the label what.
func doJob[T any](cmd *cobra.Command, cfg *config.Config, what, path string, body io.Reader, size int64) (T, error) {
	task := command.NewTask(cmd)
	defer task.Clear()
	return status.RunJob[T](cmd.Context(), newClient(cfg), path, body, size, func(done, total uint64) { task.Progress(what, done, total) })
}

// doJobWithFile is doJob with a file's content as the request's body. The content is sent
// instead of the path, because the daemon may not have permission to open the file.
func doJobWithFile[T any](cmd *cobra.Command, cfg *config.Config, what, path, file string) (result T, _ error) {
	info, err := os.Stat(file)
	if err != nil {
		return result, err
	}
	if !info.Mode().IsRegular() {
		return result, fmt.Errorf("%s is not an ordinary file", file)
	}
	f, err := os.Open(file)
	if err != nil {
		return result, err
	}
	defer f.Close()
	return doJob[T](cmd, cfg, what, path, f, info.Size())
}
