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

// A metricsWriter builds Prometheus's text exposition format, version 0.0.4.
type metricsWriter struct{ bytes.Buffer }

// writeHeader writes a metric's HELP and TYPE lines. The metric is a counter if its name ends
// in _total, and a gauge otherwise.
func (m *metricsWriter) writeHeader(name, help string) {
	kind := "gauge"
	if strings.HasSuffix(name, "_total") {
		kind = "counter"
	}
	fmt.Fprintf(m, "# HELP broadside_%s %s\n# TYPE broadside_%[1]s %[3]s\n", name, help, kind)
}

func (m *metricsWriter) writeValue(name, help string, value uint64) {
	m.writeHeader(name, help)
	fmt.Fprintf(m, "broadside_%s %d\n", name, value)
}

func (m *metricsWriter) writeByLabel(name, label, help string, values map[string]uint64) {
	m.writeHeader(name, help)
	for _, key := range slices.Sorted(maps.Keys(values)) {
		fmt.Fprintf(m, "broadside_%s{%s=\"%s\"} %d\n", name, label, labelEscaper.Replace(key), values[key])
	}
}

func metrics(s Status) []byte {
	var m metricsWriter
	m.writeByLabel("build_info", "version", "The daemon's version.", map[string]uint64{s.Version: 1})
	m.writeHeader("uptime_seconds", "Time since the daemon started.")
	fmt.Fprintln(&m, "broadside_uptime_seconds", strconv.FormatFloat(s.UptimeSeconds, 'f', -1, 64))
	up := uint64(0)
	if s.Radio.State == RadioUp {
		up = 1
	}
	m.writeValue("radio_up", "1 while the radio carries frames.", up)
	m.writeValue("radio_recoveries_total", "Times that the radio came back after a fault.", s.Radio.Recoveries)
	m.writeValue("radio_resets_total", "Resets of a card that was quiet or slow.", s.Radio.Resets)
	m.writeValue("peers", "Devices in range.", uint64(s.Peers))
	m.writeByLabel("files", "state", "Files held or wanted.", map[string]uint64{
		Complete: uint64(s.Files.Complete), Partial: uint64(s.Files.Partial), Wanted: uint64(s.Files.Wanted),
	})
	m.writeValue("missing_bytes", "What the partial files still lack.", s.Files.MissingBytes)
	published := map[string]uint64{}
	for _, p := range s.Providers {
		if !p.Published.IsZero() {
			published[p.Name] = uint64(p.Published.Unix())
		}
	}
	m.writeByLabel("provider_published_timestamp_seconds", "provider", "When the newest file in place was published.", published)
	m.writeValue("store_used_bytes", "Content in the store, complete or not.", s.Store.UsedBytes)
	m.writeValue("store_free_bytes", "Free space on the store's disk.", s.Store.FreeBytes)
	m.writeValue("store_quota_bytes", "The quota, or 0 for none.", s.Store.QuotaBytes)
	m.writeValue("received_bytes_total", "Verified content taken from peers.", s.Bytes.Received)
	m.writeValue("sent_bytes_total", "Content and tree nodes sent to peers.", s.Bytes.Sent)
	m.writeValue("duplicate_bytes_total", "What arrived a second time.", s.Bytes.Duplicate)
	m.writeValue("saved_bytes_total", "How much less than their size files took as patches or compressed.", s.Bytes.Saved)
	c := s.Counters
	m.writeValue("contacts_total", "Contacts begun.", c.Contacts)
	m.writeValue("files_installed_total", "Versions and withdrawals taken from peers.", c.FilesInstalled)
	m.writeValue("frames_sent_total", "Frames sent.", c.FramesSent)
	m.writeValue("frames_received_total", "Frames received.", c.FramesReceived)
	m.writeValue("signatures_checked_total", "Signatures checked.", c.SignaturesChecked)
	m.writeByLabel("refused_total", "reason", "What peers sent that was not to be believed.", c.Refused)
	m.writeByLabel("dropped_total", "reason", "What could not be used or had no room.", c.Dropped)
	m.writeHeader("mode_events_total", "What each optional mode counts.")
	for _, name := range slices.Sorted(maps.Keys(s.Modes)) {
		for _, event := range slices.Sorted(maps.Keys(s.Modes[name].Counters)) {
			fmt.Fprintf(&m, "broadside_mode_events_total{mode=\"%s\",event=\"%s\"} %d\n", name, event, s.Modes[name].Counters[event])
		}
	}
	warnings := map[string]uint64{}
	for _, w := range s.Health {
		warnings[w.Code]++
	}
	m.writeValue("warnings", "Health warnings in force.", uint64(len(s.Health)))
	m.writeByLabel("warning", "code", "Health warnings in force, by code.", warnings)
	return m.Bytes()
}

func serveMetrics(device Device) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "text/plain; version=0.0.4; charset=utf-8")
		_, _ = w.Write(metrics(device.Status())) // An error means that the client has disconnected.
	}
}
