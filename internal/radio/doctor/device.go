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
	unit        = "broadside.service"
	patience    = 10 * time.Second // for the daemon's answer
	littleSpace = 100e6            // bytes
)

// checkConfig returns the socket on which a daemon is likely to answer.
func (e *exam) checkConfig(path string) (socket string) {
	places := bootconfig.System()
	if path == places.Path() {
		e.service = e.exists("etc/systemd/system/"+unit, "usr/lib/systemd/system/"+unit, "lib/systemd/system/"+unit)
		defer e.checkBootFile(places.Boot)
	}
	cfg, err := config.Load(path)
	if invalid, ok := errors.AsType[*config.Invalid](err); ok {
		e.add(Fail, "config", "Mend the file. The daemon does not start with it.", "%v", err)
		return invalid.Socket
	} else if err != nil {
		e.add(Fail, "config", "", "%v", err)
		return config.DefaultSocket
	}
	e.cfg = cfg
	if len(cfg.Subscribe) == 0 {
		e.add(Warn, "config", "Add patterns to `subscribe`, unless `broadside subscribe` has.", "%s subscribes to nothing", path)
	} else {
		e.ok("config", "%s", path)
	}
	return cfg.Status.Socket
}

// checkBootFile does not ask package bootconfig, whose trial of a file writes a copy.
func (e *exam) checkBootFile(folders []string) {
	const restart = "`systemctl restart broadside`"
	for _, folder := range folders {
		path := filepath.Join(folder, "broadside.toml")
		cfg, err := config.Load(path)
		switch {
		case errors.As(err, new(*config.Invalid)):
			e.add(Warn, "config", "That file is not in force. Mend it, and run "+restart+".", "%v", err)
		case err != nil:
			continue
		case e.cfg == nil || len(bootconfig.System().Differences(cfg, e.cfg)) > 0:
			e.add(Warn, "config", "Run "+restart+", and read broadside-report.txt beside it.", "%s is not in force", path)
		}
		return
	}
}

func (e *exam) checkDaemon(ctx context.Context, socket string) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	s, err := status.Client{Socket: socket}.Status(ctx)
	switch {
	case err == nil:
		e.judgeDaemon(s)
	case !errors.Is(err, status.ErrNoDaemon):
		e.add(Warn, "daemon", "", "%v", err)
	case e.service && e.exists("etc/systemd/system/multi-user.target.wants/"+unit):
		e.add(Fail, "daemon", "Start it with `systemctl start broadside`. `journalctl -u broadside` says why it stopped.",
			"the service is enabled, but %v", err)
	default:
		e.add(Warn, "daemon", "Start it with `systemctl start broadside` or `broadside run`.", "%v", err)
	}
}

func (e *exam) judgeDaemon(s status.Status) {
	e.daemon = &s
	if s.Radio.State == status.RadioUp {
		e.ok("daemon", "version %s; %s; %s in range, %d met", s.Version, s.Radio, text.Count(s.Peers, "peer"), s.Counters.Contacts)
	} else {
		e.ok("daemon", "version %s is running", s.Version) // a warning tells of the radio
	}
	for _, w := range s.Health {
		verdict := Warn
		if w.Code == "radio_"+s.Radio.State || w.Code == "store_write_failed" {
			verdict = Fail
		}
		e.add(verdict, "daemon", w.Hint, "%s", w.Message)
	}
}

// ownRights reports whether the daemon would have the rights of this process.
func (e *exam) ownRights() bool { return e.daemon == nil && !e.service }

var effectiveCapabilities = regexp.MustCompile(`(?m)^CapEff:\s*([0-9a-f]+)$`)

func (e *exam) checkRights() {
	match := effectiveCapabilities.FindStringSubmatch(e.read("proc/self/status"))
	if !e.ownRights() || match == nil {
		return
	}
	const netAdmin, netRaw = 1 << 12, 1 << 13
	has, _ := strconv.ParseUint(match[1], 16, 64) // it has 16 digits
	var lacks []string
	if has&netRaw == 0 {
		lacks = append(lacks, "CAP_NET_RAW")
	}
	if has&netAdmin == 0 && (e.cfg == nil || e.cfg.Radio.Mode != config.ModeNone) {
		lacks = append(lacks, "CAP_NET_ADMIN")
	}
	if len(lacks) == 0 {
		e.ok("rights", "this user may run the daemon")
		return
	}
	e.add(Fail, "rights", "Run the daemon, and this check, with sudo. Or install the package, whose service has them.",
		"this user lacks %s", strings.Join(lacks, " and "))
}

func (e *exam) checkStore() {
	if e.cfg == nil {
		return
	}
	const hint = "Check `dir` under [store], and that the daemon's user may write there."
	dir := e.cfg.Store.Dir
	place, err := nearestFolder(dir)
	if err == nil && e.daemon == nil {
		err = writable(place)
	}
	switch {
	case errors.Is(err, fs.ErrPermission) && !e.ownRights():
	case err != nil:
		e.add(Fail, "store", hint, "%s cannot be written: %v", dir, err)
		return
	}
	free, _, err := osfile.DiskSpace(place)
	if err != nil {
		e.ok("store", "%s, whose free space is unknown", dir)
		return
	}
	e.judgeSpace(dir, free)
}

func (e *exam) judgeSpace(dir string, free uint64) {
	const hint = "Free some space, or set `dir` under [store] to a larger disk."
	found := fmt.Sprintf("%s has %s free", dir, text.Bytes(free))
	switch reserve := e.cfg.Store.Reserve; {
	case free == 0:
		e.add(Fail, "store", hint, "%s", found)
	case reserve != nil && free <= *reserve:
		e.add(Fail, "store", "Free some space, or lower `reserve` under [store].", "%s, and %s must stay free", found, text.Bytes(*reserve))
	case free < littleSpace:
		e.add(Warn, "store", hint, "%s", found)
	default:
		e.ok("store", "%s", found)
	}
}

// nearestFolder returns dir or, as the daemon makes it, the folder that it would
// be made in.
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
