package doctor

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"time"

	"broadside/internal/base/osfile"
	"broadside/internal/base/text"
	"broadside/internal/config"
	"broadside/internal/config/bootconfig"
	"broadside/internal/status"
)

const (
	unit          = "broadside.service"
	daemonTimeout = 10 * time.Second
	lowSpace      = 100e6 // bytes
)

// checkConfig loads and checks the configuration, and returns the socket on which a daemon
// is likely to answer.
func (c *checker) checkConfig(path string) (socket string) {
	places := bootconfig.System()
	if path == places.Path() {
		c.service = c.exists("etc/systemd/system/"+unit, "usr/lib/systemd/system/"+unit, "lib/systemd/system/"+unit)
		defer c.checkBootFile(places.BootDirs)
	}
	cfg, err := config.Load(path)
	if invalid, ok := errors.AsType[*config.Invalid](err); ok {
		c.add(Fail, "config", "Correct the file. The daemon does not start with it.", "%v", err)
		return invalid.Socket
	} else if err != nil {
		c.add(Fail, "config", "", "%v", err)
		return config.DefaultSocket
	}
	c.cfg = cfg
	if len(cfg.Subscribe) == 0 {
		c.add(Warn, "config", "Add patterns to `subscribe`, unless you have added some with `broadside subscribe`.", "%s subscribes to nothing", path)
	} else {
		c.ok("config", "%s", path)
	}
	return cfg.Status.Socket
}

// checkBootFile warns if the boot partition has a configuration file that is not in force.
// It does not let package bootconfig validate the file, because that would write a copy of
// it.
func (c *checker) checkBootFile(folders []string) {
	const restart = "`systemctl restart broadside`"
	for _, folder := range folders {
		path := filepath.Join(folder, "broadside.toml")
		cfg, err := config.Load(path)
		switch {
		case errors.As(err, new(*config.Invalid)):
			c.add(Warn, "config", "That file is not in force. Correct it, and run "+restart+".", "%v", err)
		case err != nil:
			continue
		case c.cfg == nil || len(bootconfig.System().Differences(cfg, c.cfg)) > 0:
			c.add(Warn, "config", "Run "+restart+", and read broadside-report.txt beside it.", "%s is not in force", path)
		}
		return
	}
}

func (c *checker) checkDaemon(ctx context.Context, socket string) {
	ctx, cancel := context.WithTimeout(ctx, daemonTimeout)
	defer cancel()
	s, err := status.Client{Socket: socket}.Status(ctx)
	switch {
	case err == nil:
		c.reportDaemon(s)
	case !errors.Is(err, status.ErrNoDaemon):
		c.add(Warn, "daemon", "", "%v", err)
	case c.service && c.exists("etc/systemd/system/multi-user.target.wants/"+unit):
		c.add(Fail, "daemon", "Start it with `systemctl start broadside`. `journalctl -u broadside` says why it stopped.",
			"the service is enabled, but %v", err)
	default:
		c.add(Warn, "daemon", "Start it with `systemctl start broadside` or `broadside run`.", "%v", err)
	}
}

func (c *checker) reportDaemon(s status.Status) {
	c.daemon = &s
	if s.Radio.State == status.RadioUp {
		c.ok("daemon", "version %s; %s; %s in range, %d met", s.Version, s.Radio, text.Count(s.Peers, "peer"), s.Counters.Contacts)
	} else {
		c.ok("daemon", "version %s is running", s.Version) // One of the warnings below describes the radio.
	}
	for _, w := range s.Health {
		verdict := Warn
		if w.Code == "radio_"+s.Radio.State || w.Code == "store_write_failed" {
			verdict = Fail
		}
		c.add(verdict, "daemon", w.Hint, "%s", w.Message)
	}
}

// daemonRunsAsThisUser reports whether the daemon would run with the rights of this
// process. That is assumed if no daemon is running and the service is not installed.
func (c *checker) daemonRunsAsThisUser() bool { return c.daemon == nil && !c.service }

var effectiveCapabilities = regexp.MustCompile(`(?m)^CapEff:\s*([0-9a-f]+)$`)

func (c *checker) checkRights() {
	match := effectiveCapabilities.FindStringSubmatch(c.read("proc/self/status"))
	if !c.daemonRunsAsThisUser() || match == nil {
		return
	}
	const netAdmin, netRaw = 1 << 12, 1 << 13
	has, _ := strconv.ParseUint(match[1], 16, 64) // The kernel prints 16 digits, which always fit.
	var lacks []string
	if has&netRaw == 0 {
		lacks = append(lacks, "CAP_NET_RAW")
	}
	if has&netAdmin == 0 && (c.cfg == nil || c.cfg.Radio.Mode != config.ModeNone) {
		lacks = append(lacks, "CAP_NET_ADMIN")
	}
	if len(lacks) == 0 {
		c.ok("rights", "this user may run the daemon")
		return
	}
	c.add(Fail, "rights", "Run the daemon, and this check, with sudo. Or install the package, whose service has them.",
		"this user lacks %s", strings.Join(lacks, " and "))
}

func (c *checker) checkStore() {
	if c.cfg == nil {
		return
	}
	const hint = "Check `dir` under [store], and that the daemon's user may write there."
	dir := c.cfg.Store.Dir
	place, err := nearestFolder(dir)
	if err == nil && c.daemon == nil {
		err = writable(place)
	}
	switch {
	case errors.Is(err, fs.ErrPermission) && !c.daemonRunsAsThisUser():
	case err != nil:
		c.add(Fail, "store", hint, "%s cannot be written: %v", dir, err)
		return
	}
	free, _, err := osfile.DiskSpace(place)
	if err != nil {
		c.ok("store", "%s, whose free space is unknown", dir)
		return
	}
	c.reportSpace(dir, free)
}

func (c *checker) reportSpace(dir string, free uint64) {
	const hint = "Free some space, or set `dir` under [store] to a larger disk."
	found := fmt.Sprintf("%s has %s free", dir, text.Bytes(free))
	switch reserve := c.cfg.Store.Reserve; {
	case free == 0:
		c.add(Fail, "store", hint, "%s", found)
	case reserve != nil && free <= *reserve:
		c.add(Fail, "store", "Free some space, or lower `reserve` under [store].", "%s, and %s must stay free", found, text.Bytes(*reserve))
	case free < lowSpace:
		c.add(Warn, "store", hint, "%s", found)
	default:
		c.ok("store", "%s", found)
	}
}

// nearestFolder returns dir if it exists. Otherwise it returns the nearest parent that
// exists, in which the daemon would create dir.
func nearestFolder(dir string) (string, error) {
	info, err := os.Stat(dir)
	if errors.Is(err, fs.ErrNotExist) && filepath.Dir(dir) != dir {
		return nearestFolder(filepath.Dir(dir))
	}
	if err == nil && !info.IsDir() {
		err = errors.New("it is not a folder")
	}
	return dir, err
}
