-- A Wireshark dissector for Broadside's frames, as docs/internals/protocol.md defines them.
-- It checks their structure, but not names, signatures or hashes. It uses no bit operators,
-- because they differ between the releases of Lua that Wireshark is built with.

local broadside = Proto("broadside", "Broadside")

local ETHER_TYPE, MAGIC, VERSION, FORMAT = 0x88b5, 0xb51d, 1, 1
local SMALL_FRAME, MAX_FRAME = 1500, 2304
local RECORD_SIZE, MAX_RECORDS = 38, 39
local MAX_SPANS, MAX_ORDER = 128, 8192
local MAX_ENCODINGS, MAX_LEAVES = 8, 250001
local MAX_SIZE, MAX_SIGNED = 2 ^ 36, 1480
local SLICES_IN_BLOCK, MAX_TERMS = 3, 8
local CHALLENGE, WANT = 0x02, 0x30

local kinds = {
	[0x01] = "Beacon",
	[0x02] = "Challenge",
	[0x10] = "Providers request",
	[0x11] = "Providers",
	[0x12] = "Certificate request",
	[0x13] = "Certificate",
	[0x20] = "Filters",
	[0x21] = "Match",
	[0x22] = "Records",
	[0x23] = "Reply",
	[0x30] = "Want",
	[0x31] = "Data",
	[0x32] = "Last data",
	[0x33] = "Lack",
	[0x34] = "BroadcastData",
	[0x35] = "Coded",
}

-- The fields, indexed by their filter names without the prefix "broadside.".

local fields = {}

local function define(type, name, label, ...)
	fields[name] = ProtoField[type]("broadside." .. name, label, ...)
end

local function define_flag(name, label, mask)
	define("bool", name, label, 8, nil, mask)
end

define("uint16", "magic", "Magic", base.HEX)
define("uint8", "version", "Version")
define("uint16", "length", "Length of the messages")
define("bytes", "padding", "Padding")
define("uint8", "kind", "Kind", base.HEX, kinds)
define("uint16", "body_length", "Length")
define("bytes", "unknown", "Unknown bytes")
define("uint16", "ticket", "Ticket")
define("bytes", "file_id", "File id")
define("bytes", "blob_key", "Blob key")
define("uint32", "blob_tag", "Blob tag", base.HEX)

define("uint32", "beacon.files", "File count")
define("bytes", "beacon.content_hash", "Content hash")
define("bytes", "beacon.trust_hash", "Trust hash")
define("uint16", "beacon.max_frame", "Max frame")
define("uint16", "beacon.contact", "Contact")
define_flag("beacon.ask", "Ask", 1)
define_flag("beacon.settled", "Settled", 2)

-- The fields of a Challenge. Their filter names are a public interface, and start with "roll".
define("bytes", "roll.address", "Address")
define("uint16", "roll.token", "Token")
define("uint16", "roll.echo", "Echo")

define("string", "providers.after", "After")
define("uint8", "providers.more", "More")
define("uint16", "provider.length", "Length")
define("uint8", "provider.format", "Format")
define("string", "provider.name", "Name")
define("uint32", "provider.key_serial", "Key serial")
define("uint8", "provider.revoked", "Revoked")
define("bytes", "provider.key", "Public key")
define("bytes", "provider.ca", "CA's key id")
define("bytes", "provider.signature", "Signature")

define("uint8", "cert.format", "Format")
define("string", "cert.provider", "Provider")
define("string", "cert.name", "Name")
define("uint32", "cert.key_serial", "Key serial")
define("bytes", "cert.key_id", "Key id")
define("uint32", "cert.version", "Version")
define("uint8", "cert.withdrawn", "Withdrawn")
define("uint8", "cert.priority", "Priority")
define("int64", "cert.published", "Published")
define("uint64", "cert.size", "Size")
define("bytes", "cert.sha256", "SHA-256")
define("bytes", "cert.root", "Root")
define("uint8", "cert.encodings", "Further encodings")
define("uint8", "encoding.kind", "Kind")
define("uint64", "encoding.size", "Size")
define("bytes", "encoding.root", "Root")
define("uint8", "encoding.length", "Length of the parameters")
define("bytes", "encoding.parameters", "Parameters")
define("uint32", "proof.index", "Leaf")
define("uint32", "proof.count", "Count of leaves")
define("bytes", "proof.sibling", "Sibling")
define("bytes", "proof.signature", "Signature")

define("uint32", "filters.first", "First id", base.HEX)
define("uint32", "filters.last", "Last id", base.HEX)
define("bytes", "filters.files", "File filter")
define("bytes", "filters.versions", "Version filter")
define("bytes", "match.filter", "Match filter")
define("uint8", "reply.behind", "Behind")
define("uint32", "record.key_serial", "Key serial")
define("uint32", "record.version", "Version")
define("bytes", "record.instance", "Start of the instance id")
define("uint8", "record.priority", "Priority")
define("uint8", "record.size_bits", "Bits in the size", base.DEC, nil, 0x7f)
define_flag("record.partial", "Only a part", 0x80)
define("uint32", "holdings.length", "Length of the holdings")
define("uint8", "holding.form", "Form", base.DEC, nil, 0x7f)
define_flag("holding.partial", "Only a part", 0x80)
define("uint32", "holding.runs", "Count of runs")
define("uint32", "run.gap", "Blocks lacking")
define("uint32", "run.blocks", "Blocks held")

define("uint16", "want.number", "Number")
define("uint16", "want.echo", "Echo")
define_flag("want.echo_valid", "Echo is valid", 1)
define_flag("want.idle", "Idle", 2)
define_flag("want.final", "Final", 4)
define("uint32", "span.first", "First block")
define("uint32", "span.blocks", "Count of blocks")
define("uint32", "span.length", "Length of the vector")
define("bytes", "span.vector", "Slices not wanted")
define("uint16", "data.sequence", "Sequence")
define("uint32", "data.slice", "First slice")
define("uint32", "data.block", "First block")
define("bytes", "data.slices", "Slices")
define("uint8", "coded.terms", "Count of terms")
define("uint8", "term.slices", "Count of slices")
define("bytes", "coded.sum", "XOR of the terms")

broadside.fields = fields

local notes = {
	malformed = ProtoExpert.new("broadside.malformed", "Malformed", expert.group.MALFORMED, expert.severity.ERROR),
	truncated = ProtoExpert.new("broadside.truncated", "Cut short by the capture", expert.group.UNDECODED, expert.severity.NOTE),
	later = ProtoExpert.new("broadside.later", "From a later release", expert.group.UNDECODED, expert.severity.WARN),
}
broadside.experts = notes

-- A Reader adds fields to a tree from a byte range of the frame. If the frame is faulty,
-- it raises a table as an error, which `guard` turns into an expert note.

local Reader = {}
Reader.__index = Reader

local function reader(tvb, at, stop, tree)
	return setmetatable({ tvb = tvb, at = at, stop = stop, tree = tree }, Reader)
end

local function require_that(holds, text, note)
	if not holds then
		error({ note = note or "malformed", text = text })
	end
end

function Reader:left()
	return self.stop - self.at
end

function Reader:skip(size, what)
	require_that(size <= self:left(), "Too short for " .. what)
	require_that(self.at + size <= self.tvb:len(), "The capture ends before " .. what, "truncated")
	self.at = self.at + size
	return self.tvb(self.at - size, size)
end

function Reader:add(name, size)
	local range = self:skip(size, name)
	if size == 0 then
		return range
	end
	return range, self.tree:add(fields[name], range)
end

function Reader:number(name, size)
	return self:add(name, size):uint()
end

function Reader:boolean(name)
	local value = self:number(name, 1)
	require_that(value <= 1, name .. " is neither 0 nor 1")
	return value == 1
end

-- text adds a string field, and returns the string with control characters replaced by "?".
function Reader:text(name, size)
	local range = self:skip(size, name)
	local text = size > 0 and range:string(ENC_UTF_8) or ""
	self.tree:add(fields[name], range, text)
	return (text:gsub("[\1-\31\127]", "?"):gsub("\194[\128-\159]", "?"))
end

function Reader:varint(name, limit)
	local start, value, scale = self.at, 0, 1
	repeat
		local byte = self:skip(1, name):uint()
		value, scale = value + byte % 128 * scale, math.min(scale * 128, 0x800000000)
		require_that(value <= limit and self.at - start <= 10, name .. " is over its limit")
	until byte < 128
	self.tree:add(fields[name], self.tvb(start, self.at - start), value)
	return value
end

-- captured returns the next `size` bytes, or fewer if the capture ends first.
function Reader:captured(size)
	local at = math.min(self.at, self.tvb:len())
	return self.tvb(at, math.min(size, self.tvb:len() - at))
end

-- group calls `read` to add fields under a heading. The text that `read` returns is
-- appended to the heading.
function Reader:group(heading, size, read)
	require_that((size or 0) <= self:left(), "Too short for " .. heading)
	local stop = size and self.at + size or self.stop
	local inner = reader(self.tvb, self.at, stop, self.tree:add(self:captured(stop - self.at), heading))
	local summary = read(inner)
	require_that(not size or inner:left() == 0, heading .. " is too long")
	inner.tree:set_len(inner.at - self.at)
	if summary then
		inner.tree:append_text(": " .. summary)
	end
	self.at = inner.at
	return summary
end

-- guard returns the result of `read` or, if the frame is faulty, the name of the expert note.
-- An error in this script is raised again, so that it is not blamed on the frame.
local function guard(r, read)
	local ok, result = pcall(read, r)
	if ok then
		return result
	elseif type(result) ~= "table" then
		error(result, 0)
	end
	r.tree:add_proto_expert_info(notes[result.note], result.text)
	return "[" .. result.note .. "]"
end

-- skip_unknown skips the remaining bytes, which only a later release can decode.
local function skip_unknown(r, text)
	r:add("unknown", r:left())
	r.tree:add_proto_expert_info(notes.later, text)
	return "[later]"
end

local function hex(range)
	return range:bytes():tohex():lower()
end

local function count(n, noun)
	return string.format("%d %s%s", n, noun, n == 1 and "" or "s")
end

-- Provider records and certificates.

local function known_format(r, name)
	local format = r:number(name, 1)
	require_that(format > 0, "Formats start at 1")
	return format == FORMAT
end

local function blob_size(r, name)
	local size = r:add(name, 8):uint64()
	require_that(size:tonumber() <= MAX_SIZE, name .. " is over its limit")
	return size
end

local function provider(r)
	if not known_format(r, "provider.format") then
		return skip_unknown(r, "A record of an unknown format")
	end
	local name = r:text("provider.name", r:skip(1, "provider.name"):uint())
	local serial = r:number("provider.key_serial", 4)
	require_that(serial > 0, "Key serials start at 1")
	local revoked = r:boolean("provider.revoked")
	r:add("provider.key", 32)
	r:add("provider.ca", 8)
	r:add("provider.signature", 64)
	return string.format("%s key %u%s", name, serial, revoked and " revoked" or "")
end

local function encoding(r)
	r:add("encoding.kind", 1)
	blob_size(r, "encoding.size")
	r:add("encoding.root", 16)
	r:add("encoding.parameters", r:number("encoding.length", 1))
end

local function published(r)
	local range, item = r:add("cert.published", 8)
	if range(0, 4):uint() == 0 then
		item:append_text(os.date("! (%Y-%m-%d %H:%M:%S UTC)", range(4, 4):uint()))
	end
end

local function certificate(r)
	require_that(known_format(r, "cert.format"), "A certificate of an unknown format", "later")
	local owner = r:text("cert.provider", r:skip(1, "cert.provider"):uint())
	local name = r:text("cert.name", r:skip(2, "cert.name"):uint())
	local serial = r:number("cert.key_serial", 4)
	r:add("cert.key_id", 8)
	local version = r:number("cert.version", 4)
	require_that(serial > 0 and version > 0, "Key serials and versions start at 1")
	local withdrawn = r:boolean("cert.withdrawn")
	r:add("cert.priority", 1)
	published(r)
	local size = blob_size(r, "cert.size")
	local hashes = hex(r:add("cert.sha256", 32)) .. hex(r:add("cert.root", 16))
	local encodings = r:number("cert.encodings", 1)
	require_that(encodings <= MAX_ENCODINGS, "Too many encodings")
	local empty = size:tonumber() == 0 and not hashes:find("[^0]") and encodings == 0
	require_that(not withdrawn or empty and name ~= "", "A withdrawal has no content, and is not of a catalogue")
	for _ = 1, encodings do
		r:group("Encoding", nil, encoding)
	end
	local file = name == "" and "catalogue of " .. owner or owner .. "/" .. name
	return string.format("%s v%u %s", file, version, withdrawn and "withdrawn" or "(" .. tostring(size) .. " bytes)")
end

local function proof(r)
	local index, width = r:number("proof.index", 4), r:number("proof.count", 4)
	require_that(index < width and width <= MAX_LEAVES, "The leaf is not in the batch")
	while width > 1 do
		if index % 2 == 1 or index + 1 < width then
			r:add("proof.sibling", 32)
		end
		index, width = math.floor(index / 2), math.ceil(width / 2)
	end
	r:add("proof.signature", 64)
end

-- Messages. Each function reads a body, and returns its summary for the Info column.

local bodies = {}

bodies["Beacon"] = function(r)
	local files = r:number("beacon.files", 4)
	local hash = r:add("beacon.content_hash", 16)
	r:add("beacon.trust_hash", 8)
	r:add("beacon.max_frame", 2)
	local hello = r:number("beacon.contact", 2) ~= 0
	local flags = r:add("beacon.ask", 1)
	r.tree:add(fields["beacon.settled"], flags)
	local ask = flags:uint() % 2 == 1
	r:add("unknown", r:left())
	return string.format("%s%s%s, hash %s", hello and "hello, " or "", ask and "ask, " or "", count(files, "file"), hex(hash(0, 4)))
end

bodies["Challenge"] = function(r)
	local entries = 0
	while entries == 0 or r:left() > 0 do
		r:add("roll.address", 6)
		r:add("roll.token", 2)
		r:add("roll.echo", 2)
		entries = entries + 1
	end
	return count(entries, "challenge")
end

bodies["Providers request"] = function(r)
	r:add("ticket", 2)
	local mark, after = r:text("providers.after", r:left()):match("^(!?)(.*)")
	return (mark ~= "" and "retired keys " or "") .. (after ~= "" and "after " .. after or "from the first")
end

bodies["Providers"] = function(r)
	r:add("ticket", 2)
	local more, all = r:number("providers.more", 1) ~= 0, {}
	while r:left() > 0 do
		all[#all + 1] = r:group("Provider record", r:number("provider.length", 2), provider)
	end
	return (#all > 0 and table.concat(all, ", ") or "none") .. (more and " and more" or "")
end

bodies["Certificate request"] = function(r)
	r:add("ticket", 2)
	local id = r:add("file_id", 20)
	r:add("record.instance", 8)
	r:add("unknown", r:left())
	return "file " .. hex(id(0, 4))
end

local function holdings(r)
	local forms, seen = 0, {}
	while r:left() > 0 do
		local form = r:add("holding.form", 1)
		r.tree:add(fields["holding.partial"], form)
		local number = form:uint() % 0x80
		require_that(not seen[number], "A form comes twice")
		seen[number] = true
		for _ = 1, form:uint() >= 0x80 and r:varint("holding.runs", r:left()) or 0 do
			r:varint("run.gap", 0xffffffff)
			r:varint("run.blocks", 0xffffffff)
		end
		forms = forms + 1
	end
	return count(forms, "form")
end

bodies["Certificate"] = function(r)
	r:add("ticket", 2)
	if r:left() == 0 then
		return "none"
	end
	local size = r:varint("holdings.length", r:left())
	if size > 0 then
		r:group("Holdings", size, holdings)
	end
	require_that(r:left() <= MAX_SIGNED, "The certificate and its proof have over " .. MAX_SIGNED .. " bytes")
	local summary = r:group("Certificate", nil, certificate)
	r:group("Proof", r:left(), proof)
	return summary
end

bodies["Filters"] = function(r)
	r:add("ticket", 2)
	local first, last = r:add("filters.first", 4), r:add("filters.last", 4)
	require_that(r:left() > 0 and r:left() % 2 == 0, "There must be two filters of one size")
	local size = math.floor(r:left() / 2)
	r:add("filters.files", size)
	r:add("filters.versions", size)
	return string.format("ids %s to %s, %d bits", hex(first), hex(last), 8 * size)
end

bodies["Match"] = function(r)
	r:add("ticket", 2)
	local size = r:add("match.filter", r:left()):len()
	return size > 0 and count(8 * size, "bit") or "none"
end

local function record(r)
	local id = r:add("file_id", 20)
	r:add("record.key_serial", 4)
	local version = r:number("record.version", 4)
	r:add("record.instance", 8)
	r:add("record.priority", 1)
	r.tree:add(fields["record.partial"], (r:add("record.size_bits", 1)))
	return string.format("file %s v%u", hex(id(0, 4)), version)
end

local function records(r)
	local n = 0
	while r:left() > 0 do
		require_that(n < MAX_RECORDS, "Too many records")
		r:group("Record", RECORD_SIZE, record)
		n = n + 1
	end
	return count(n, "file")
end

bodies["Records"] = function(r)
	r:add("ticket", 2)
	return records(r)
end

bodies["Reply"] = function(r)
	r:add("ticket", 2)
	local behind = r:number("reply.behind", 1)
	return string.format("%s newer, %d behind", records(r), behind)
end

local function blob_key(r)
	local tag = r:add("blob_key", 8)(0, 4)
	r.tree:add(fields["blob_tag"], tag)
	return "blob " .. hex(tag)
end

bodies["Want"] = function(r)
	local number = r:number("want.number", 2)
	r:add("want.echo", 2)
	local flags = r:add("want.echo_valid", 1)
	r.tree:add(fields["want.idle"], flags)
	r.tree:add(fields["want.final"], flags)
	local spans, total = 0, 0
	while r:left() > 0 do
		require_that(spans < MAX_SPANS, "Too many spans")
		r:group("Span", nil, function(span)
			local blob = blob_key(span)
			local first, blocks = span:varint("span.first", 0xffffffff), span:varint("span.blocks", MAX_ORDER - total)
			span:add("span.vector", span:varint("span.length", 0xffff))
			spans, total = spans + 1, total + blocks
			return string.format("%s, %s from %u", blob, count(blocks, "block"), first)
		end)
	end
	local order = spans > 0 and count(total, "block") .. " in " .. count(spans, "span") or "nothing"
	local idle, final = flags:bitfield(6, 1) == 1, flags:bitfield(5, 1) == 1
	return string.format("#%d %s%s%s", number, order, idle and ", idle" or "", final and ", final" or "")
end

local function slice_position(r)
	local tag, slice = r:add("blob_tag", 4), r:add("data.slice", 4)
	r.tree:add(fields["data.block"], slice, math.floor(slice:uint() / SLICES_IN_BLOCK)):set_generated()
	return hex(tag), slice:uint()
end

bodies["BroadcastData"] = function(r)
	local tag, slice = slice_position(r)
	require_that(r:left() > 0, "There are no slices")
	local size = r:add("data.slices", r:left()):len()
	return string.format("blob %s, %s from slice %u", tag, count(size, "byte"), slice)
end

bodies["Data"] = function(r)
	local sequence = r:number("data.sequence", 2)
	return string.format("#%d %s", sequence, bodies["BroadcastData"](r))
end

local function term(r)
	local tag, slice = slice_position(r)
	local slices = r:number("term.slices", 1)
	require_that(slices > 0 and slice % SLICES_IN_BLOCK + slices <= SLICES_IN_BLOCK, "A term must lie in one block")
	return string.format("blob %s, %s from %u", tag, count(slices, "slice"), slice)
end

bodies["Coded"] = function(r)
	local terms = r:number("coded.terms", 1)
	require_that(terms > 0 and terms <= MAX_TERMS, "There must be 1 to 8 terms")
	for _ = 1, terms do
		r:group("Term", 9, term)
	end
	require_that(r:left() > 0, "There is no sum")
	return count(terms, "term") .. " in " .. count(r:add("coded.sum", r:left()):len(), "byte")
end

bodies["Last data"] = bodies["Data"]

bodies["Lack"] = function(r)
	local blob = blob_key(r)
	local number = r:number("want.number", 2)
	r:add("unknown", r:left())
	return string.format("%s, in #%d", blob, number)
end

-- Frames.

local function body(r, kind)
	if not kinds[kind] then
		return skip_unknown(r, "A message of an unknown kind")
	end
	local summary = bodies[kinds[kind]](r)
	require_that(r:left() == 0, "The message is too long")
	return summary
end

-- A fault in one body does not hide the messages after it.
local function message(r, seen)
	local header = r:skip(3, "a message's header")
	local kind, size = header(0, 1):uint(), header(1, 2):uint()
	local name = kinds[kind] or string.format("Kind 0x%02x", kind)
	local tree = r.tree:add(r.tvb(header:offset(), 3 + r:captured(size):len()), name)
	tree:add(fields["kind"], header(0, 1))
	tree:add(fields["body_length"], header(1, 2))
	require_that(size <= r:left(), "A message runs past the frame's length")
	local summary = guard(reader(r.tvb, r.at, r.at + size, tree), function(inner)
		require_that(kind ~= WANT or not seen[WANT], "A second Want in one frame")
		require_that(kind ~= CHALLENGE or not next(seen), "A Challenge must be first in its frame")
		return body(inner, kind)
	end)
	tree:append_text(": " .. summary)
	r.at, seen[kind] = r.at + size, true
	return name .. ": " .. summary
end

local function frame(r, info)
	r:add("magic", 2)
	require_that(r:number("version", 1) == VERSION, "A frame of an unknown version", "later")
	local length, seen = r:number("length", 2), {}
	require_that(length <= r:left(), "The frame is shorter than its length says")
	local messages = reader(r.tvb, r.at, r.at + length, r.tree)
	while messages:left() > 0 do
		info[#info + 1] = message(messages, seen)
	end
	local limit = (seen[0x20] or seen[0x31] or seen[0x32] or seen[0x34] or seen[0x35]) and MAX_FRAME or SMALL_FRAME
	require_that(messages.stop <= limit, "The frame has over " .. limit .. " bytes")
	r.at = messages.stop
	r:add("padding", r:captured(r:left()):len())
end

function broadside.dissector(tvb, pinfo, tree)
	if tvb:len() < 2 or tvb(0, 2):uint() ~= MAGIC then
		return 0 -- Other experimental protocols may use the same EtherType.
	end
	local info = {}
	local fault = guard(reader(tvb, 0, tvb:reported_len(), tree:add(broadside, tvb())), function(r)
		return frame(r, info)
	end)
	info[#info + 1] = fault
	pinfo.cols.protocol = "Broadside"
	pinfo.cols.info = table.concat(info, "; ")
	return tvb:len()
end

DissectorTable.get("ethertype"):add(ETHER_TYPE, broadside)
