---@meta
-- The types of what our dissector uses of Wireshark's API.

---@class Tvb
---@overload fun(offset: integer?, len: integer?): TvbRange
---@field len fun(self: Tvb): integer

---@class TvbRange
---@overload fun(offset: integer, len: integer): TvbRange
---@field len fun(self: TvbRange): integer
---@field uint fun(self: TvbRange): integer
---@field uint64 fun(self: TvbRange): userdata
---@field bitfield fun(self: TvbRange, first: integer, count: integer): integer
---@field ipv4 fun(self: TvbRange): userdata
---@field ipv6 fun(self: TvbRange): userdata
---@field string fun(self: TvbRange): string
---@field bytes fun(self: TvbRange): { tohex: fun(self: any): string }

---@class TreeItem
---@field add fun(self: TreeItem, what: Proto|ProtoField|string, range: TvbRange?, value: any): TreeItem
---@field add_proto_expert_info fun(self: TreeItem, expert: ProtoExpert)
---@field append_text fun(self: TreeItem, text: string)
---@field set_generated fun(self: TreeItem)

---@class Pinfo
---@field cols table<string, string>
---@field dl_dst userdata

---@class ProtoField
---@class ProtoExpert

---@class Proto
---@field prefs table<string, any>
---@field fields ProtoField[]
---@field experts ProtoExpert[]
---@field dissector fun(tvb: Tvb, pinfo: Pinfo, tree: TreeItem): integer?
---@field prefs_changed fun()

---@type { ether: fun(text: string): userdata }
Address = nil
---@type fun(name: string, title: string): Proto
Proto = nil
---@type table<string, fun(filter: string, ...: any): ProtoField>
ProtoField = nil
---@type { new: fun(filter: string, text: string, group: integer, severity: integer): ProtoExpert }
ProtoExpert = nil
---@type { string: fun(label: string, default: string, description: string): userdata }
Pref = nil
---@type { new: fun(filter: string): fun(): { range: TvbRange } }
Field = nil
---@type { get: fun(name: string): { add: fun(self: any, value: integer, proto: Proto) } }
DissectorTable = nil
---@type fun(value: integer): userdata
UInt64 = nil
---@type table<string, integer>
base = nil
---@type table<string, table<string, integer>>
expert = nil
---@type fun(proto: Proto)
register_postdissector = nil
---@type fun(text: string)
report_failure = nil
