-- A Wireshark dissector for Core Based Trees version 2 (RFC 2189, IP protocol 7), with the
-- bootstrap bodies and the type 15 extensions of cbtd. Its names are those of `cbtd decode`.
-- In IPv6, the name of a field that holds an address ends in 6, as in cbt.group6.
--
--   tshark -X lua_script:cbt.lua -r capture.pcap -Y 'cbt.group == 239.1.1.1'
--
-- To load it always, copy it to ~/.local/lib/wireshark/plugins/.

local cbt = Proto("cbt", "Core Based Trees")

local EXTENSION = 15
local TYPES = {
    [0] = "hello", "join_request", "join_ack", "quit_notification", "echo_request", "echo_reply",
    "flush_tree", "bootstrap", "core_advertisement", [EXTENSION] = "extension",
}
-- A message about channels has its RFC 2189 type as its subtype.
local SUBTYPES = {
    "join_request", "join_ack", "quit_notification", [5] = "echo_reply", [6] = "flush_tree",
    [16] = "subscribe", [17] = "interest", [21] = "relay", [22] = "inquiry", [23] = "receipt",
    [24] = "pulse", [26] = "trace_query", [27] = "trace_answer", [28] = "link_state_update",
    [29] = "link_state_summary", [30] = "tree_list",
}

local fields = {
    version = ProtoField.uint8("cbt.version", "Version", base.DEC, nil, 0xf0),
    type = ProtoField.uint8("cbt.type", "Type", base.DEC, TYPES, 0x0f),
    address_length = ProtoField.uint8("cbt.address_length", "Address length"),
    checksum = ProtoField.uint16("cbt.checksum", "Checksum", base.HEX),
    subtype = ProtoField.uint8("cbt.subtype", "Subtype", base.DEC, SUBTYPES),
}
local sizes = {}
for _, field in ipairs({
    { "message", "string", "Message" },
    { "preference", "uint8", "Preference" },
    { "tree", "string", "Tree" },
    { "group", "ipv4", "Group" },
    { "source", "ipv4", "Source" },
    { "target", "ipv4", "Target" },
    { "originator", "ipv4", "Originator" },
    { "child", "ipv4", "Child" },
    { "parent", "ipv4", "Parent" },
    { "tag", "uint16", "Fragment tag" },
    { "hash_mask_length", "uint8", "Hash mask length" },
    { "priority", "uint8", "Priority" },
    { "bsr", "ipv4", "Bootstrap router" },
    { "range", "string", "Range" },
    { "count", "uint8", "Count" },
    { "total", "uint8", "Cores in all fragments" },
    { "core", "ipv4", "Core" },
    { "holdtime", "uint16", "Holdtime" },
    { "first", "ipv4", "First group" },
    { "last", "ipv4", "Last group" },
    { "flags", "uint8", "Flags" },
    { "rank", "uint8", "Rank" },
    { "link", "uint16", "Link" },
    { "router", "uint32", "Router id" },
    { "serial", "uint32", "Serial" },
    { "former", "ipv4", "Former address" },
    { "timer", "uint32", "Timer (ms)" },
    { "address", "ipv4", "Address" },
    { "ipv6", "ipv6", "IPv6 address" },
    { "subnet", "string", "Subnet" },
    { "sought", "string", "Sought" },
    { "offered", "string", "Offered" },
    { "database", "uint32", "Digest of the database" },
    { "digest", "uint32", "Digest of the trees" },
    { "fact", "string", "Fact" },
    { "first_router", "uint32", "First router id" },
    { "last_router", "uint32", "Last router id" },
    { "role", "string", "Role" },
    { "hops_left", "uint8", "Hops left" },
    { "nonce", "uint32", "Nonce" },
    { "from", "ipv4", "From" },
    { "to", "ipv4", "To" },
    { "sender", "ipv4", "Sender" },
    { "verdict", "uint8", "Verdict" },
    { "witness", "ipv4", "Witness" },
}) do
    local name, kind, label = field[1], field[2], field[3]
    fields[name] = ProtoField[kind]("cbt." .. name, label)
    if kind == "ipv4" then fields[name .. "6"] = ProtoField.ipv6("cbt." .. name .. "6", label) end
    sizes[name] = ({ uint8 = 1, uint16 = 2, uint32 = 4, ipv4 = 4, ipv6 = 16 })[kind]
end
cbt.fields = fields

local function fault(name, text)
    return ProtoExpert.new("cbt." .. name, text, expert.group.MALFORMED, expert.severity.ERROR)
end
local faults = {
    truncated = fault("truncated", "The message ends before its fields do"),
    bad_checksum = fault("bad_checksum", "The checksum does not add up"),
    bad_version = fault("bad_version", "Not version 2 with addresses of the packet's family"),
    unknown_type = fault("unknown_type", "Unknown message type"),
}
cbt.experts = faults

-- Reads fields off the front of a message, and throws a fault if they are not there.
local Reader = {}
Reader.__index = Reader

function Reader:take(length)
    if self.offset + length > self.bytes:len() then error(faults.truncated) end
    self.offset = self.offset + length
    return self.bytes(self.offset - length, length)
end

function Reader:has_more()
    return self.offset < self.bytes:len()
end

-- The field of this name for the message's family, and its size.
function Reader:named(name)
    local ipv6 = self.width == 16 and fields[name .. "6"]
    return ipv6 or fields[name], ipv6 and 16 or sizes[name]
end

function Reader:field(name, under)
    local field, size = self:named(name)
    local bytes = self:take(size);
    (under or self.root):add(field, bytes)
    return bytes
end

local function address(bytes)
    return tostring(bytes:len() == 16 and bytes:ipv6() or bytes:ipv4())
end

-- Puts a word into the packet list. The first few are enough.
function Reader:say(word)
    if #self.words <= 4 then table.insert(self.words, #self.words == 4 and "..." or word) end
end

-- An Encoded-Unicast address of RFC 5059.
function Reader:unicast(name, under)
    self:take(2)
    return self:field(name, under)
end

-- An Encoded-Group address of RFC 5059.
function Reader:range()
    local bytes = self:take(4 + self.width)
    local text = address(bytes(4, self.width)) .. "/" .. bytes(3, 1):uint()
    self:say(text)
    return self.root:add(fields.range, bytes, text)
end

-- A group field. A core's address in it stands for that core's wildcard tree, and so does
-- INADDR_ANY in a join, whose next field names the core. In a flush, INADDR_ANY is every tree.
function Reader:tree(is_join)
    local width = self.width
    local bytes = self:take(self.is_extension and 2 * width or width)
    local group, first = bytes(0, width), bytes(0, 1):uint()
    local text, is_any = address(group), not group:bytes():tohex():find("[^0]")
    local is_group = width == 16 and first == 255 or width == 4 and first >= 224 and first < 240
    if self.is_extension then
        text = "(" .. address(bytes(width, width)) .. "," .. text .. ")"
    elseif is_any and is_join then
        text = "(*," .. address(self:take(width)) .. ")"
        self.offset = self.offset - width
    elseif not is_group then
        text = is_any and "*" or "(*," .. text .. ")"
    end
    local item = self.root:add(fields.tree, bytes, text)
    if is_group then item:add((self:named("group")), group) end
    if self.is_extension then item:add((self:named("source")), bytes(width, width)) end
    self:say(text)
end

local bodies = {}

function bodies.hello(body)
    body:say("preference " .. body:field("preference"):uint())
end

function bodies.join_request(body)
    body:tree(true)
    body:say("to " .. address(body:field("target")))
    body:field("originator")
end

function bodies.join_ack(body)
    body:tree()
    body:field("originator")
end

function bodies.quit_notification(body)
    body:tree()
    body:field("child")
end

function bodies.echo_request(body)
    body:field("child")
end

function bodies.echo_reply(body)
    body:field("parent")
    while body:has_more() do body:tree() end
end

function bodies.flush_tree(body)
    repeat body:tree() until not body:has_more()
end

function bodies.bootstrap(body)
    body:field("tag")
    body:field("hash_mask_length")
    body:field("priority")
    body:say("from " .. address(body:unicast("bsr")))
    while body:has_more() do
        local range = body:range()
        body:field("total", range)
        local count = body:field("count", range):uint()
        body:take(2)
        for _ = 1, count do
            body:unicast("core", range)
            body:field("holdtime", range)
            body:field("priority", range)
            body:take(1)
        end
    end
end

function bodies.core_advertisement(body)
    local count = body:field("count"):uint()
    body:field("priority")
    body:field("holdtime")
    body:say(address(body:unicast("core")))
    for _ = 1, count do body:range() end
end

function bodies.subscribe(body)
    body:field("holdtime")
    while body:has_more() do body:range() end
end

function bodies.interest(body)
    body:field("first")
    body:field("last")
    while body:has_more() do body:say(address(body:field("group"))) end
end

local function prefix(bytes)
    return address(bytes(0, bytes:len() - 1)) .. "/" .. bytes(bytes:len() - 1):uint()
end

local function introduction(body)
    body:field("flags")
    body:field("rank")
    local counts = body:take(6)
    body:field("former")
    for _ = 1, 9 do body:field("timer") end
    for _ = 1, counts(0, 1):uint() do body:say(address(body:field("address"))) end
    for _ = 1, counts(1, 1):uint() do body:field("ipv6") end
    for index, name in ipairs({ "subnet", "sought", "offered" }) do
        for _ = 1, counts(index + 1, 1):uint() do
            local bytes = body:take(body.width + 1)
            body.root:add(fields[name], bytes, prefix(bytes))
        end
    end
end

function bodies.pulse(body)
    local flags = body:field("flags")
    body:field("preference")
    local count = body:field("count"):uint()
    body:field("router")
    body:field("link")
    body.root:add(fields.serial, body:take(2))
    body:field("timer")
    if flags:bitfield(3) == 1 then body:field("database") else body:take(4) end
    for _ = 1, count do
        body:field("router")
        body.root:add(fields.serial, body:take(2))
        body:field("digest")
    end
    if flags:bitfield(2) == 1 then introduction(body) end
end

-- How each fact reads, and its fields in order: an address, a prefix, a number of so many bytes, or one
-- byte that picks a word.
local FACTS = {
    { "neighbor %s links %s %s", 4, 2, 2 },
    { "open" },
    { "bsr %s priority %s hash_mask_length %s", "address", 1, 1 },
    { "core %s priority %s", "address", 1 },
    { "border %s designated %s", "address", { "false", "true" } },
    { "serves %s", "address" },
    { "claim %s", "address" },
    { "groups %s", "prefix" },
    { "allows %s", "prefix" },
    { "link %s boundary %s", 2, "prefix" },
    { "objection %s %s", "address", { "no_route", "no_router", "loop", "duplicate" } },
    { "subnet %s", "prefix" },
    { "onward %s", 4 },
    { "toward %s %s", "address", 4 },
}

local function value(body, kind)
    if kind == "address" then return address(body:take(body.width)) end
    if kind == "prefix" then return prefix(body:take(body.width + 1)) end
    if type(kind) == "number" then return string.format("%.0f", body:take(kind):uint()) end
    return kind[body:take(1):uint() + 1] or error(faults.unknown_type)
end

function bodies.link_state_update(body)
    local counts = body:take(3)
    body:say("of " .. string.format("%.0f", body:field("router"):uint()))
    body:field("serial")
    for _ = 1, counts(2, 1):uint() do
        local start, values = body.offset, {}
        local layout = value(body, { false, table.unpack(FACTS) })
        for index = 2, #layout do values[index - 1] = value(body, layout[index]) end
        body.root:add(fields.fact, body.bytes(start, body.offset - start), layout[1]:format(table.unpack(values)))
    end
end

function bodies.link_state_summary(body)
    body:field("first_router")
    body:field("last_router")
    while body:has_more() do
        body:field("router")
        body:field("serial")
    end
end

function bodies.tree_list(body)
    local role = value(body, { "child", "parent", "bystander" })
    body.root:add(fields.role, body.bytes(body.offset - 1, 1), role)
    body:say(role)
    body:take(2)
    while body:has_more() do
        local is_channel = body:take(1):uint() == 1
        local bytes = body:field("group")
        local group, target = address(bytes), address(body:field("target"))
        local tree = is_channel and "(" .. target .. "," .. group .. ")" or group
        if group == "0.0.0.0" or group == "::" then tree = "(*," .. target .. ")" end
        body.root:add(fields.tree, bytes, tree)
        body:say(tree)
    end
end

function bodies.trace_query(body)
    local flags = body:take(3)
    local count = flags(0, 1):uint()
    body:field("nonce")
    body:say(address(body:field("group")))
    body:field("source")
    for _ = 1, count do
        body:take(2)
        body:say("via " .. address(body:field("address")))
    end
    if flags(1, 1):uint() ~= 0 then
        body:say("from the router " .. address(body:field("source")))
    end
end

function bodies.trace_answer(body)
    local counts = body:take(3)
    body:field("nonce")
    body:say("part " .. counts(0, 1):uint() + 1 .. " of " .. counts(1, 1):uint())
end

function bodies.inquiry(body)
    body:say("about " .. address(body:field("sender")))
end

function bodies.receipt(body)
    body:field("verdict")
    body:take(2)
    body:field("nonce")
    body:say("from " .. address(body:field("witness")))
end

-- How many bytes after the subtype are unused, where that is not three.
local UNUSED = { subscribe = 1, relay = 0, receipt = 0, pulse = 0, link_state_update = 0, tree_list = 0,
    trace_query = 0, trace_answer = 0 }

-- What IPv6's pseudo-header adds to a checksum. Wireshark gives Lua the addresses only as text.
local function pseudo_sum(packet, length)
    local sum = length + 7
    for word in (tostring(packet.net_src) .. " " .. tostring(packet.net_dst)):gmatch("%x+") do
        sum = sum + tonumber(word, 16)
    end
    return sum
end

local function adds_up(bytes, start)
    local sum, raw = start, bytes:raw()
    for index = 1, #raw, 2 do
        sum = sum + raw:byte(index) * 256 + (raw:byte(index + 1) or 0)
    end
    return sum % 0xffff == 0
end

local function dissect(body)
    local header, root = body:take(4), body.root
    root:add(fields.version, header(0, 1))
    root:add(fields.type, header(0, 1))
    root:add(fields.address_length, header(1, 1))
    local checksum = root:add(fields.checksum, header(2, 2))
    if header:bitfield(0, 4) ~= 2 or header(1, 1):uint() ~= body.width then error(faults.bad_version) end
    -- In IPv6 a relayed message has no checksum of its own.
    local is_summed = body.bytes:len() == body.bytes:reported_len() and body.start
    if is_summed and not adds_up(body.bytes, body.start) then
        checksum:add_proto_expert_info(faults.bad_checksum)
    end
    local name = TYPES[header:bitfield(4, 4)]
    if name == "extension" then
        local subtype = body:take(1)
        root:add(fields.subtype, subtype)
        name, body.is_extension = SUBTYPES[subtype:uint()], true
        body.offset = body.offset + (UNUSED[name] or 3)
    end
    if not name then error(faults.unknown_type) end
    root:add(fields.message, header(0, 1), name):set_generated()
    body:say(name)
    bodies[name](body)
end

-- The rest of a relay is a whole message.
function bodies.relay(body)
    body:field("hops_left")
    body:take(2)
    body:field("nonce")
    body:field("from")
    body:say("to " .. address(body:field("to")))
    if not body:has_more() or body.is_relayed then error(faults.truncated) end
    local bytes = body.bytes(body.offset):tvb()
    local inner = { bytes = bytes, offset = 0, root = body.root:add(cbt, bytes()), words = body.words }
    inner.is_relayed, inner.width, inner.start = true, body.width, body.width == 4 and 0
    dissect(setmetatable(inner, Reader))
end

function cbt.dissector(bytes, packet, tree)
    local root = tree:add(cbt, bytes())
    local body = setmetatable({ bytes = bytes, offset = 0, root = root, words = {} }, Reader)
    body.width = tostring(packet.net_src):find(":") and 16 or 4
    body.start = body.width == 16 and pseudo_sum(packet, bytes:len()) or 0
    local is_whole, problem = pcall(dissect, body)
    if not is_whole then
        if type(problem) == "string" then error(problem) end
        root:add_proto_expert_info(problem)
        table.insert(body.words, "[malformed]")
    end
    packet.cols.protocol = "CBT"
    packet.cols.info = table.concat(body.words, " ")
end

DissectorTable.get("ip.proto"):add(7, cbt)
