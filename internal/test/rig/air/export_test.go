package air

// QueueStatistics returns tc's JSON for device 0's queue.
func (a *Air) QueueStatistics() (string, error) {
	return a.medium.run(nil, "tc", "-json", "-statistics", "qdisc", "show", "dev", channelLink, "parent", a.devices[0].class())
}
