-- A Wireshark dissector for the frames of p4src/headers.p4:
--
--     tshark -X lua_script:p4steer.lua -r link.pcap -Y 'p4steer.label == 1'

local BLOCK_BYTES, BLOCKS = 32, 16
local LOCAL_UNICAST = 2

local ether_types = DissectorTable.get("ethertype")
local TYPE_NAMES = {
    [0x0800] = "IPv4",
    [0x86dd] = "IPv6",
    [0x88b5] = "p4steer tunnel",
    [0x88b6] = "p4steer compressed",
    [0x88b7] = "p4steer handoff",
}

-- The tag, in the two MAC addresses. A frame for a host keeps only the label and the trail.

local tag = Proto("p4steer", "p4steer tag")
local tag_fields = {
    step = ProtoField.uint8("p4steer.step", "Functions so far", base.DEC, nil, 0xf8),
    reported = ProtoField.bool("p4steer.reported", "Reported", 8, nil, 0x04),
    microflow = ProtoField.uint64("p4steer.microflow", "Microflow", base.HEX),
    address = ProtoField.ipv4("p4steer.address", "Shortest paths to"),
    host = ProtoField.uint8("p4steer.destination_host", "Destination host", base.DEC, nil, 0xfc),
    hops_left = ProtoField.uint8("p4steer.hops_left", "Hops left"),
    label = ProtoField.uint16("p4steer.label", "Label"),
    reply = ProtoField.bool("p4steer.reply", "Reply", 16, nil, 0x8000),
    trail = ProtoField.uint16("p4steer.trail", "Trail", base.HEX),
}
tag.fields = tag_fields

local link_type = Field.new("frame.encap_type")

local function is_host(mac)
    return mac:range(0, 3):uint() == 0x02010a and mac:range(5, 1):uint() == 0
end

function tag.dissector(frame, _, tree)
    if frame:len() < 14 or link_type().value ~= wtap_encaps.ETHERNET then
        return
    end
    local is_ours = frame(0, 1):uint() % 4 == LOCAL_UNICAST
        and frame(6, 1):uint() % 4 == LOCAL_UNICAST
    if not is_ours or is_host(frame(6, 6)) then
        return
    end
    local label = frame(8, 2)
    local item = tree:add(tag, frame(0, 12)):append_text(", label " .. label:uint())
    if is_host(frame(0, 6)) and frame(6, 2):uint() == 0x0200 then
        item:append_text(", delivered")
    else
        item:add(tag_fields.step, frame(0, 1))
        item:add(tag_fields.reported, frame(0, 1))
        if label:uint() == 0 then
            item:add(tag_fields.address, frame(2, 4))
        else
            item:add(tag_fields.microflow, frame(1, 5))
        end
        item:add(tag_fields.host, frame(6, 1))
        item:add(tag_fields.hops_left, frame(7, 1))
    end
    item:add(tag_fields.label, label)
    item:add(tag_fields.reply, label)
    item:add(tag_fields.trail, frame(10, 2))
end

register_postdissector(tag)

-- Each header starts with the EtherType of what it carries. A field is {offset, bytes, ProtoField}.
-- `carried` gives the bytes that follow the header, or nil if the frame ends too early.
local function add_header(name, ether_type, header_bytes, fields, carried)
    local filter = "p4steer_" .. name
    local protocol = Proto(filter, "p4steer " .. name .. " header")
    local inner_type = ProtoField.uint16(filter .. ".type", "Inner type", base.HEX, TYPE_NAMES)
    local too_short = ProtoExpert.new(
        filter .. ".too_short", "The frame ends early", expert.group.MALFORMED, expert.severity.ERROR
    )
    local all_fields = { inner_type }
    for _, field in ipairs(fields) do
        table.insert(all_fields, field[3])
    end
    protocol.fields = all_fields
    protocol.experts = { too_short }

    function protocol.dissector(bytes, info, tree)
        info.cols.protocol = "p4steer"
        info.cols.info = TYPE_NAMES[ether_type]
        local item = tree:add(protocol, bytes(0, math.min(header_bytes, bytes:len())))
        local inner
        if bytes:len() >= header_bytes then
            item:add(inner_type, bytes(0, 2))
            for _, field in ipairs(fields) do
                item:add(field[3], bytes(field[1], field[2]))
            end
            inner = carried(bytes, header_bytes)
        end
        if inner then
            -- An inner dissector that fails has marked the packet itself.
            pcall(ether_types.try, ether_types, bytes(0, 2):uint(), inner, info, tree)
        elseif bytes:len() == bytes:reported_len() then
            item:add_proto_expert_info(too_short)
        end
        return bytes:len()
    end

    ether_types:add(ether_type, protocol)
end

local function from(bytes, at)
    return at < bytes:len() and bytes(at):tvb() or nil
end

local function after_padding(bytes, header_bytes)
    return from(bytes, header_bytes + bytes(2, 2):uint())
end

local function has_block(map, number)
    return number > 0 and math.floor(map / 2 ^ (number - 1)) % 2 == 1
end

-- Puts back the blocks that the compressor left out.
local function restored(bytes, header_bytes)
    local kept = after_padding(bytes, header_bytes)
    if not kept then
        return nil
    end
    local zero_map, repeat_map = bytes(4, 2):uint(), bytes(6, 2):uint()
    local rest, blocks = kept:raw(), {}
    for number = 0, BLOCKS do
        if has_block(zero_map, number) then
            table.insert(blocks, string.rep("\0", BLOCK_BYTES))
        elseif has_block(repeat_map, number) then
            table.insert(blocks, blocks[#blocks])
        elseif #rest >= BLOCK_BYTES then
            table.insert(blocks, rest:sub(1, BLOCK_BYTES))
            rest = rest:sub(BLOCK_BYTES + 1)
        else
            break
        end
    end
    return ByteArray.new(table.concat(blocks) .. rest, true):tvb("Restored")
end

add_header("tunnel", 0x88b5, 4, {
    { 2, 2, ProtoField.uint16("p4steer_tunnel.padding", "Bytes of padding") },
}, after_padding)

add_header("compressed", 0x88b6, 8, {
    { 2, 2, ProtoField.uint16("p4steer_compressed.padding", "Bytes of padding") },
    { 4, 2, ProtoField.uint16("p4steer_compressed.zero_map", "Zero blocks", base.HEX) },
    { 6, 2, ProtoField.uint16("p4steer_compressed.repeat_map", "Repeated blocks", base.HEX) },
}, restored)

add_header("handoff", 0x88b7, 6, {
    { 2, 2, ProtoField.uint16("p4steer_handoff.function", "Function's mark", base.HEX) },
    { 4, 2, ProtoField.bool("p4steer_handoff.is_undo", "Undo", 16, nil, 0x8000) },
    { 4, 2, ProtoField.uint16("p4steer_handoff.undone", "Undone so far", base.DEC, nil, 0x7e00) },
    { 4, 2, ProtoField.uint16("p4steer_handoff.out_port", "Next port", base.DEC, nil, 0x01ff) },
}, from)
