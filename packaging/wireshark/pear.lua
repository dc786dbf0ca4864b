-- Wireshark's dissector for PEAR: the label in both families, aliases, hellos, blocks, tracebacks, notices,
-- challenges, proofs and keep-alives. docs/formats.md has the layouts. Tags are
-- shown, not verified.

local OPTION = 158
local ETHER_TYPE = 0x88b5
local GROUP = Address.ether("03:50:45:41:52:00")
local VERSION = 1
local TAG_LEN = 32
local PROOF_PROTOCOL = 253
-- The greatest offset that a fragment can have, in units of 8 bytes.
local PROOF_OFFSET = 8191
-- A shorter fragment than this is no message, but one that a host may send.
local PROOF_HEADER_LEN = 8

local pear = Proto("pear", "PEAR")
pear.prefs.scope6 = Pref.string("IPv6 scope", "fd70:6561:7200::/48", "The domain's scope6, a /48")

local KINDS = { "Block", "Receipt", "Trace", "Report", "Probe", "Answer" }
local NOTICES = { "Notice", "Receipt of a notice" }
local PROOF_KINDS = { "Challenge", "Proof", "Keep-alive" }
local VERDICTS = { [0] = "Bad", "Good" }
local OUTCOMES = { [0] = "Done", "Not accepted from you", "Not my traffic to you", "Past the quota" }

---@alias Item { field: ProtoField, len: integer }

---@type ProtoField[]
local fields = {}

-- Declares a field that takes `len` bytes. The rest are ProtoField's arguments.
---@param kind string
---@param len integer
---@param name string
---@param ... any
---@return Item
local function field(kind, len, name, ...)
    local declared = ProtoField[kind]("pear." .. name, ...)
    fields[#fields + 1] = declared
    return { field = declared, len = len }
end

local version = field("uint8", 1, "version", "Version", base.DEC, nil, 0xf0)
local reverse = field("bool", 1, "reverse", "Reverse", 8, nil, 0x01)
local by_gateway = field("bool", 1, "by_gateway", "Came in by a gateway", 8, nil, 0x02)
local as_hops = field("uint8", 1, "as_hops", "AS hops")
local distance = field("uint16", 0, "distance", "Distance")
local hip = field("ipv4", 4, "hip", "HIP")
local origin_id = field("ipv4", 4, "origin_id", "Origin ID")
local alias = field("ipv4", 4, "alias", "Alias")
local tag = field("bytes", TAG_LEN, "tag", "Tag")

local hello = {
    len = field("uint16", 2, "hello.len", "Length"),
    version = field("uint8", 1, "hello.version", "Version"),
    faces_routers = field("bool", 1, "hello.faces_routers", "Faces routers"),
    interval_len = field("uint8", 1, "hello.interval_len", "Interval's length"),
    scope_len = field("uint8", 1, "hello.scope_len", "Scope's length"),
    interval = field("ipv4", 4, "hello.interval", "Interval"),
    scope = field("ipv4", 4, "hello.scope", "Scope"),
    address = field("ipv4", 4, "hello.address", "Address"),
    address6 = field("ipv6", 16, "hello.address6", "IPv6 address"),
    scope6 = field("bytes", 6, "hello.scope6", "IPv6 scope"),
    mtu = field("uint16", 2, "hello.mtu", "MTU"),
    period = field("uint16", 2, "hello.hello_interval", "Hello interval (ms)"),
    idle_time = field("uint32", 4, "hello.idle_time", "Idle time (s)"),
    generation = field("bytes", 8, "hello.generation", "Generation"),
    sequence = field("uint64", 8, "hello.sequence", "Sequence number"),
    nonce = field("bytes", 8, "hello.nonce", "Nonce"),
    name = field("string", 32, "hello.name", "Name"),
    echoes = field("uint8", 1, "hello.echoes", "Echoes"),
    claims = field("uint8", 1, "hello.claims", "Claims"),
    echo = field("bytes", 8, "hello.echo", "Echo"),
}

local CLAIM = {
    field("bytes", 8, "claim.generation", "Generation"),
    field("uint32", 4, "claim.sequence", "Sequence number"),
    field("ipv4", 4, "claim.interval", "Interval"),
    field("ipv4", 4, "claim.address", "Gateway address"),
}

local message = {
    version = field("uint8", 1, "message.version", "Version"),
    kind = field("uint8", 1, "message.kind", "Kind", base.DEC, KINDS),
    generation = field("bytes", 8, "message.generation", "Generation"),
    sequence = field("uint64", 8, "message.sequence", "Sequence number"),
    count = field("uint32", 4, "message.count", "Count"),
    echo = field("bytes", 8, "message.echo", "Echo"),
    id = field("uint64", 8, "message.id", "ID", base.HEX),
    server = field("ipv4", 4, "message.server", "Server"),
    server6 = field("ipv6", 16, "message.server6", "Server"),
    time = field("uint32", 4, "message.time", "Time left (ms)"),
    revision = field("uint32", 4, "message.revision", "Revision"),
    whole_router = field("bool", 1, "message.whole_router", "The whole router"),
    outcome = field("uint8", 1, "message.outcome", "Outcome", base.DEC, OUTCOMES),
    report = field("bytes", 504, "message.report", "Report (encrypted)"),
    distance = field("uint16", 2, "message.distance", "Distance"),
    hops_left = field("uint8", 1, "message.hops_left", "Hops left"),
    answer = field("bytes", 67, "message.answer", "Answer (encrypted)"),
}

local notice = {
    kind = field("uint8", 1, "notice.kind", "Kind", base.DEC, NOTICES),
    to = field("ether", 6, "notice.to", "To"),
    generation = field("bytes", 8, "notice.generation", "Generation"),
}

local proof = {
    version = field("uint8", 1, "proof.version", "Version"),
    kind = field("uint8", 1, "proof.kind", "Kind", base.DEC, PROOF_KINDS),
    len = field("uint16", 2, "proof.len", "Body's length"),
    checksum = field("uint16", 2, "proof.checksum", "Checksum", base.HEX),
    checksum_status = field("uint8", 0, "proof.checksum_status", "Checksum status", base.DEC, VERDICTS),
    egress_key = field("bytes", 32, "proof.egress_key", "Egress's key"),
    nonce = field("bytes", 16, "proof.nonce", "Nonce"),
    lease = field("uint32", 4, "proof.lease", "Lease (s)"),
    idle = field("uint32", 4, "proof.idle", "Clients are idle"),
    ephemeral_key = field("bytes", 32, "proof.ephemeral_key", "Ephemeral key"),
    pseudonym = field("bytes", 48, "proof.pseudonym", "Pseudonym (encrypted)"),
    grant = field("bytes", 64, "proof.grant", "Grant (encrypted)"),
    claim_nonce = field("bytes", 24, "proof.claim_nonce", "Claim's nonce"),
    claim = field("bytes", 16, "proof.claim", "Claim (encrypted)"),
    tag = field("bytes", 16, "proof.tag", "Tag"),
}

pear.fields = fields

local malformed = ProtoExpert.new("pear.malformed", "Cut short", expert.group.MALFORMED, expert.severity.ERROR)
local unknown = ProtoExpert.new("pear.unknown", "Unknown version or kind", expert.group.UNDECODED, expert.severity.WARN)
local bad_checksum = ProtoExpert.new("pear.bad_checksum", "Bad checksum", expert.group.CHECKSUM, expert.severity.ERROR)
pear.experts = { malformed, unknown, bad_checksum }

-- Labels

-- `label` is the flags and the AS hops.
---@param tree TreeItem
---@param label TvbRange
---@param hip_bytes TvbRange
---@param origin_bytes TvbRange
---@param router_hops TvbRange
local function add_label(tree, label, hip_bytes, origin_bytes, router_hops)
    local flags = label(0, 1)
    tree:add(version.field, flags)
    if flags:bitfield(0, 4) ~= VERSION then
        tree:add_proto_expert_info(unknown)
        return
    end
    tree:add(reverse.field, flags)
    tree:add(by_gateway.field, flags)
    tree:add(as_hops.field, label(1, 1))
    tree:add(hip.field, hip_bytes)
    tree:add(origin_id.field, origin_bytes)
    local is_reverse = flags:bitfield(7, 1) == 1
    tree:append_text(string.format(", %s, HIP %s, origin ID %s", is_reverse and "reverse" or "forward",
        tostring(hip_bytes:ipv4()), tostring(origin_bytes:ipv4())))
    if not is_reverse then
        local metric = 256 * label(1, 1):uint() + router_hops:uint()
        tree:add(distance.field, router_hops, metric):set_generated()
        tree:append_text(", distance " .. metric)
    end
end

---@param header TvbRange
---@param tree TreeItem
local function dissect_ipv4(header, tree)
    if header:len() < 28 or header(0, 1):uint() ~= 0x47 or header(20, 2):uint() ~= OPTION * 256 + 8 then
        return
    end
    local is_reverse = header(22, 1):bitfield(7, 1) == 1
    local hip_bytes = header(is_reverse and 16 or 12, 4)
    add_label(tree:add(pear, header(20, 8), "PEAR label"), header(22, 2), hip_bytes, header(24, 4), header(8, 1))
end

-- The first 48 bits of an address, as TvbRange prints bytes; nil if it is no address.
---@param text string
---@return string?
local function prefix_of(text)
    local head = text:match("^%s*([%x:]-)::") or text:match("^%s*(%x+:%x+:%x+):")
    if not head then
        return nil
    end
    local groups = {}
    for group in (head .. ":0:0:0"):gmatch("%x+") do
        groups[#groups + 1] = string.format("%04X", tonumber(group, 16))
    end
    return table.concat(groups, "", 1, 3)
end

---@param header TvbRange
---@param tree TreeItem
local function dissect_ipv6(header, tree)
    if header:len() < 40 then
        return
    end
    local scope = prefix_of(pear.prefs.scope6)
    for _, address in ipairs({ header(8, 16), header(24, 16) }) do
        if address(0, 6):bytes():tohex() == scope then
            if address(6, 1):bitfield(0, 4) ~= 0 then
                local label = tree:add(pear, address, "PEAR hop-local address")
                add_label(label, address(6, 2), address(8, 4), address(12, 4), header(7, 1))
            elseif address(6, 6):uint64() == UInt64(0) then
                tree:add(pear, address, "PEAR alias"):add(alias.field, address(12, 4))
            end
        end
    end
end

function pear.prefs_changed()
    if not prefix_of(pear.prefs.scope6) then
        report_failure("PEAR: the IPv6 scope must be a /48, such as fd70:6561:7200::/48")
    end
end

-- After Wireshark's own dissectors, for every IP header: an ICMP error's quote has one too.
local labels = Proto("pear_labels", "PEAR labels")
local ipv4_headers, ipv6_headers = Field.new("ip"), Field.new("ipv6")

---@param tree TreeItem
function labels.dissector(_, _, tree)
    for _, header in ipairs({ ipv4_headers() }) do
        dissect_ipv4(header.range, tree)
    end
    for _, header in ipairs({ ipv6_headers() }) do
        dissect_ipv6(header.range, tree)
    end
end

register_postdissector(labels)

-- Hellos and messages

local CUT_SHORT = {}

-- Walks through a frame's fields.
---@param tvb Tvb|TvbRange
---@param root TreeItem
---@return Reader
local function reader(tvb, root)
    ---@class Reader
    ---@field at integer
    local self = { at = 0 }
    ---@param len integer
    ---@return TvbRange
    function self.skip(len)
        if self.at + len > tvb:len() then
            error(CUT_SHORT)
        end
        self.at = self.at + len
        return tvb(self.at - len, len)
    end
    ---@param item Item
    ---@param tree TreeItem?
    ---@return TvbRange
    function self.add(item, tree)
        local range, parent = self.skip(item.len), tree or root
        parent:add(item.field, range)
        return range
    end
    return self
end

---@param read Reader
---@param tree TreeItem
---@return string
local function dissect_hello(read, tree)
    local body_end = 2 + read.add(hello.len):uint()
    if read.add(hello.version):uint() ~= VERSION then
        tree:add_proto_expert_info(unknown)
    end
    ---@type table<string, TvbRange>
    local seen = {}
    for key in ([[faces_routers interval_len scope_len interval scope address address6 scope6 mtu period
        idle_time generation sequence nonce name echoes claims]]):gmatch("%S+") do
        seen[key] = read.add(hello[key])
    end
    for _ = 1, seen.echoes:uint() do
        read.add(hello.echo)
    end
    for _ = 1, seen.claims:uint() do
        local claim = tree:add("Claim of a gateway router")
        for _, item in ipairs(CLAIM) do
            read.add(item, claim)
        end
    end
    if read.at > body_end then
        error(CUT_SHORT)
    end
    read.at = body_end
    return string.format("Hello from %s, interval %s/%d", seen.name:string(), tostring(seen.interval:ipv4()),
        seen.interval_len:uint())
end

-- Returns a summary.
---@param read Reader
---@param tree TreeItem
---@return string
local function dissect_subject(read, tree)
    local hip_bytes, origin_bytes, server = read.add(hip), read.add(origin_id), read.skip(16)
    local is_mapped = server(0, 12):bytes():tohex() == "00000000000000000000FFFF"
    tree:add(is_mapped and message.server.field or message.server6.field, is_mapped and server(12, 4) or server)
    local to = is_mapped and server(12, 4):ipv4() or server:ipv6()
    return string.format(" HIP %s, origin ID %s to %s", tostring(hip_bytes:ipv4()),
        tostring(origin_bytes:ipv4()), tostring(to))
end

---@type table<string, fun(read: Reader, tree: TreeItem): string>
local BODIES = {
    Block = function(read, tree)
        local subject = dissect_subject(read, tree)
        local time = read.add(message.time):uint()
        read.add(message.revision)
        read.add(message.whole_router)
        return (time == 0 and "Unblock" or "Block") .. subject
    end,
    Receipt = function(read)
        read.add(message.revision)
        return "Receipt: " .. (OUTCOMES[read.add(message.outcome):uint()] or "Unknown")
    end,
    Trace = function(read, tree)
        local subject = dissect_subject(read, tree)
        read.add(message.time)
        return "Trace" .. subject
    end,
    Report = function(read)
        read.add(message.report)
        return "Report"
    end,
    Probe = function(read, tree)
        local subject = dissect_subject(read, tree)
        read.add(message.distance)
        read.add(message.hops_left)
        return "Traceroute probe" .. subject
    end,
    Answer = function(read)
        read.add(message.answer)
        return "Traceroute answer"
    end,
}

---@param read Reader
---@param tree TreeItem
---@return string?
local function dissect_message(read, tree)
    read.skip(2)
    local is_known = read.add(message.version):uint() == VERSION
    local body = BODIES[KINDS[read.add(message.kind):uint()]]
    if not (is_known and body) then
        tree:add_proto_expert_info(unknown)
        return nil
    end
    for _, key in ipairs({ "generation", "sequence", "count", "echo", "id" }) do
        read.add(message[key])
    end
    return body(read, tree)
end

---@param read Reader
---@param tree TreeItem
---@return string?
local function dissect_notice(read, tree)
    read.skip(2)
    local kind = NOTICES[read.add(notice.kind):uint()]
    if not kind then
        tree:add_proto_expert_info(unknown)
        return nil
    end
    read.add(notice.to)
    read.add(notice.generation)
    return kind
end

-- Runs `dissect`, and shows the summary that it returns, or that the frame is cut short.
---@param pinfo Pinfo
---@param tree TreeItem
---@param dissect fun(): string
local function summarize(pinfo, tree, dissect)
    pinfo.cols.protocol = "PEAR"
    local is_whole, summary = pcall(dissect)
    if summary == CUT_SHORT then
        tree:add_proto_expert_info(malformed)
        summary = "Cut short"
    elseif not is_whole then
        error(summary)
    end
    tree:append_text(", " .. summary)
    pinfo.cols.info = summary
end

---@param tvb Tvb
---@param pinfo Pinfo
---@param root TreeItem
---@return integer
function pear.dissector(tvb, pinfo, root)
    local tree = root:add(pear, tvb())
    local read = reader(tvb, tree)
    summarize(pinfo, tree, function()
        local is_hello = tvb:len() < 2 or tvb(0, 2):uint() ~= 0
        local dissect = is_hello and dissect_hello or pinfo.dl_dst == GROUP and dissect_notice or dissect_message
        local said = dissect(read, tree)
        if said then
            read.add(tag)
        end
        return said or "Unknown message"
    end)
    return tvb:len()
end

DissectorTable.get("ethertype"):add(ETHER_TYPE, pear)

-- Challenges, proofs and keep-alives

---@type table<string, fun(read: Reader): string>
local PROOF_BODIES = {
    Challenge = function(read)
        read.add(proof.egress_key)
        local wants_proof = read.add(proof.nonce):bytes():tohex():find("[^0]")
        local lease = read.add(proof.lease):uint()
        read.add(proof.idle)
        return string.format("Challenge for a %s, lease %d s", wants_proof and "proof" or "keep-alive", lease)
    end,
    Proof = function(read)
        for _, key in ipairs({ "nonce", "ephemeral_key", "pseudonym", "grant" }) do
            read.add(proof[key])
        end
        return "Proof"
    end,
    ["Keep-alive"] = function(read)
        for _, key in ipairs({ "claim_nonce", "claim", "tag" }) do
            read.add(proof[key])
        end
        return "Keep-alive"
    end,
}

-- Adds up 16-bit words. The length must be even.
---@param bytes TvbRange
---@return integer
local function sum_of(bytes)
    local sum = 0
    for at = 0, bytes:len() - 2, 2 do
        sum = sum + bytes(at, 2):uint()
    end
    return sum
end

---@param payload TvbRange
---@param ends { source: TvbRange, destination: TvbRange }
---@param tree TreeItem
---@return string
local function dissect_proof(payload, ends, tree)
    local read = reader(payload, tree)
    local is_known = read.add(proof.version):uint() == VERSION
    local kind = PROOF_KINDS[read.add(proof.kind):uint()]
    if not (is_known and kind) then
        tree:add_proto_expert_info(unknown)
        return "Unknown message"
    end
    local body_len = read.add(proof.len):uint()
    local checksum = read.add(proof.checksum)
    read.skip(2)
    local summary = PROOF_BODIES[kind](read)

    -- The anonymous end's address counts as zero, and the pseudo-header counts half.
    local server = kind == "Challenge" and ends.source or ends.destination
    local sum = sum_of(server) + PROOF_PROTOCOL + body_len + 2 * sum_of(payload(0, read.at))
    local is_good = sum % 0xffff == 0
    tree:add(proof.checksum_status.field, checksum, is_good and 1 or 0):set_generated()
    if not is_good then
        tree:add_proto_expert_info(bad_checksum)
    end
    return summary
end

local proofs = Proto("pear_proofs", "PEAR proofs")
local fragment_headers, payloads = Field.new("ipv6.fraghdr"), Field.new("data")
local icmp_headers, icmpv6_headers = Field.new("icmp"), Field.new("icmpv6")

-- Returns the innermost of a frame's fields of one name.
---@param extract fun(): { range: TvbRange }
---@return TvbRange?
local function innermost(extract)
    local all = { extract() }
    return all[1] and all[#all].range
end

-- Returns the two addresses, if the frame's datagram has the protocol and the fragment offset of a message.
---@return { source: TvbRange, destination: TvbRange }?
local function ends_of_message()
    local ipv4, ipv6, fragment = innermost(ipv4_headers), innermost(ipv6_headers), innermost(fragment_headers)
    if ipv6 and fragment and fragment:len() >= 4 then
        if fragment(0, 1):uint() == PROOF_PROTOCOL and fragment(2, 2):bitfield(0, 13) == PROOF_OFFSET then
            return { source = ipv6(8, 16), destination = ipv6(24, 16) }
        end
    elseif ipv4 and ipv4:len() >= 20 then
        if ipv4(9, 1):uint() == PROOF_PROTOCOL and ipv4(6, 2):bitfield(3, 13) == PROOF_OFFSET then
            return { source = ipv4(12, 4), destination = ipv4(16, 4) }
        end
    end
    return nil
end

-- A message is a last fragment, which Wireshark leaves as data. One that an ICMP error quotes stays so.
---@param pinfo Pinfo
---@param root TreeItem
function proofs.dissector(_, pinfo, root)
    local ends, payload = ends_of_message(), innermost(payloads)
    if not (ends and payload) or payload:len() < PROOF_HEADER_LEN or icmp_headers() or icmpv6_headers() then
        return
    end
    local tree = root:add(pear, payload)
    summarize(pinfo, tree, function()
        return dissect_proof(payload, ends, tree)
    end)
end

register_postdissector(proofs)
