package monitor

// A Drop is a reason for which something was dropped. The values appear in the status, and must
// not change.
type Drop string

// Frames and messages that could not be used.
const (
	ForeignFrame   Drop = "foreign_frame"
	Malformed      Drop = "malformed"
	OutOfSequence  Drop = "out_of_sequence"
	UnaskedAnswer  Drop = "unasked_answer"
	UnwantedData   Drop = "unwanted_data"
	AfterForgery   Drop = "after_forgery"
	UnknownVersion Drop = "unknown_version"
	UnknownMessage Drop = "unknown_message"
	UnknownField   Drop = "unknown_field"
)

// Addresses that were not admitted as peers, or that were evicted.
const (
	UnprovenAddress Drop = "unproven_address"
	TooManyPeers    Drop = "too_many_peers"
	DisplacedPeer   Drop = "displaced_peer"
)

// Limits that were reached.
const (
	TooManyChallenges Drop = "roll_full" // the next Challenge message had no room
	TooManyRequests   Drop = "too_many_requests"
	TooManyOffers     Drop = "too_many_offers"
	TooManyProviders  Drop = "too_many_providers" // also any refusal that has no reason of its own
	TooManyLogLines   Drop = "log_line"
	NoRoomInStore     Drop = "no_room_in_store"
	NoRoomForData     Drop = "no_room_for_data"
)

// Transfers that failed.
const (
	UndeliveredOffer Drop = "undelivered_offer"
	StalledTransfer  Drop = "stalled_transfer"
	UnreadableFile   Drop = "unreadable_file"
	Undecodable      Drop = "undecodable"
)

// A Refusal is a reason for which something that a peer sent was not believed. The values appear
// in the status, and must not change.
type Refusal string

// The refusals of certificates, provider records and blocks.
const (
	Forged       Refusal = "forged_certificate" // also a provider record, or one that is malformed
	Older        Refusal = "older_certificate"
	Untrusted    Refusal = "untrusted_provider"
	RetiredKey   Refusal = "retired_key"
	Unwanted     Refusal = "unwanted_certificate"
	AlteredBlock Refusal = "altered_block"
)

// A Code names a kind of health warning. The values appear in the status, and must not change.
type Code string

// The warnings that a node can raise.
const (
	StoreWriteFailed    Code = "store_write_failed"
	CatalogueUnreadable Code = "catalogue_unreadable"
	IndexRebuilt        Code = "index_rebuilt"
	FilesNotShared      Code = "files_not_shared"
	PeerIncompatible    Code = "peer_incompatible"
	PeerNewer           Code = "peer_newer"
)
