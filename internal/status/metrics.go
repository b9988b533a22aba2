package status

import (
	"bytes"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"strings"
)

var labelEscaper = strings.NewReplacer(`\`, `\\`, `"`, `\"`, "\n", `\n`)

// An exposition is Prometheus's text format, version 0.0.4.
type exposition struct{ bytes.Buffer }

// head takes a name that ends in _total for a counter's.
func (e *exposition) head(name, help string) {
	kind := "gauge"
	if strings.HasSuffix(name, "_total") {
		kind = "counter"
	}
	fmt.Fprintf(e, "# HELP broadside_%s %s\n# TYPE broadside_%[1]s %[3]s\n", name, help, kind)
}

func (e *exposition) one(name, help string, value uint64) {
	e.head(name, help)
	fmt.Fprintf(e, "broadside_%s %d\n", name, value)
}

func (e *exposition) by(name, label, help string, values map[string]uint64) {
	e.head(name, help)
	for _, key := range slices.Sorted(maps.Keys(values)) {
		fmt.Fprintf(e, "broadside_%s{%s=\"%s\"} %d\n", name, label, labelEscaper.Replace(key), values[key])
	}
}

func metrics(s Status) []byte {
	var e exposition
	e.by("build_info", "version", "The daemon's version.", map[string]uint64{s.Version: 1})
	e.head("uptime_seconds", "Time since the daemon started.")
	fmt.Fprintln(&e, "broadside_uptime_seconds", strconv.FormatFloat(s.UptimeSeconds, 'f', -1, 64))
	up := uint64(0)
	if s.Radio.State == RadioUp {
		up = 1
	}
	e.one("radio_up", "1 while the radio carries frames.", up)
	e.one("radio_recoveries_total", "Times that the radio came back after a fault.", s.Radio.Recoveries)
	e.one("radio_resets_total", "Resets of a card that was quiet or slow.", s.Radio.Resets)
	e.one("peers", "Devices in range.", uint64(s.Peers))
	e.by("files", "state", "Files held or wanted.", map[string]uint64{
		Complete: uint64(s.Files.Complete), Partial: uint64(s.Files.Partial), Wanted: uint64(s.Files.Wanted),
	})
	e.one("missing_bytes", "What the partial files still lack.", s.Files.MissingBytes)
	published := map[string]uint64{}
	for _, p := range s.Providers {
		if !p.Published.IsZero() {
			published[p.Name] = uint64(p.Published.Unix())
		}
	}
	e.by("provider_published_timestamp_seconds", "provider", "When the newest file in place was published.", published)
	e.one("store_used_bytes", "Content in the store, complete or not.", s.Store.UsedBytes)
	e.one("store_free_bytes", "Free space on the store's disk.", s.Store.FreeBytes)
	e.one("store_quota_bytes", "The quota, or 0 for none.", s.Store.QuotaBytes)
	e.one("received_bytes_total", "Verified content taken from peers.", s.Bytes.Received)
	e.one("sent_bytes_total", "Content and tree nodes sent to peers.", s.Bytes.Sent)
	e.one("duplicate_bytes_total", "What arrived a second time.", s.Bytes.Duplicate)
	e.one("saved_bytes_total", "How much less than their size files took as patches or compressed.", s.Bytes.Saved)
	c := s.Counters
	e.one("contacts_total", "Contacts begun.", c.Contacts)
	e.one("files_installed_total", "Versions and withdrawals taken from peers.", c.FilesInstalled)
	e.one("frames_sent_total", "Frames sent.", c.FramesSent)
	e.one("frames_received_total", "Frames received.", c.FramesReceived)
	e.one("signatures_checked_total", "Signatures checked.", c.SignaturesChecked)
	e.by("refused_total", "reason", "What peers sent that was not to be believed.", c.Refused)
	e.by("dropped_total", "reason", "What could not be used or had no room.", c.Dropped)
	e.head("mode_events_total", "What each optional mode counts.")
	for _, name := range slices.Sorted(maps.Keys(s.Modes)) {
		for _, event := range slices.Sorted(maps.Keys(s.Modes[name].Counters)) {
			fmt.Fprintf(&e, "broadside_mode_events_total{mode=\"%s\",event=\"%s\"} %d\n", name, event, s.Modes[name].Counters[event])
		}
	}
	warnings := map[string]uint64{}
	for _, w := range s.Health {
		warnings[w.Code]++
	}
	e.one("warnings", "Health warnings in force.", uint64(len(s.Health)))
	e.by("warning", "code", "Health warnings in force, by code.", warnings)
	return e.Bytes()
}

func serveMetrics(device Device) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "text/plain; version=0.0.4; charset=utf-8")
		_, _ = w.Write(metrics(device.Status())) // the client has left
	}
}
