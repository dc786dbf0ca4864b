/* What stock DPDK parts do on one core: rte_fib, rte_fib6, rte_hash, and the plainest loop around them. */
#include <stdbool.h>
#include <string.h>

#include <rte_fib.h>
#include <rte_fib6.h>
#include <rte_hash.h>
#include <rte_hash_crc.h>
#include <rte_ip.h>
#include <rte_mbuf.h>

enum { BURST = 64, SOURCES = 4096, HOPS = 16, FIRST_SOURCE = 0x64400002, FIRST_MAPPED = 0x64410000 };
enum mode { STAMP_ONLY, PLAIN_IPV4, STOCK_SWAP };

struct route {
	uint32_t address;
	uint8_t length, hop;
};

/* DPDK takes an IPv6 address as 16 bytes, which since 24.11 are a struct. So they are passed as void pointers. */
struct route6 {
	uint8_t address[16];
	uint8_t length, hop;
};

static uint8_t macs[HOPS + 1][16];

void baseline_fib_free(struct rte_fib *fib)
{
	rte_fib_free(fib);
}

/* Returns NULL if there is no room. Next hops are numbered from 1. */
struct rte_fib *baseline_fib(const char *name, const struct route *routes, size_t count, uint32_t groups)
{
	struct rte_fib_conf conf = {.type = RTE_FIB_DIR24_8,
				    .max_routes = (int)count,
				    .dir24_8 = {.nh_sz = RTE_FIB_DIR24_8_2B, .num_tbl8 = groups}};
	struct rte_fib *fib = rte_fib_create(name, SOCKET_ID_ANY, &conf);

	for (size_t i = 0; fib && i < count; i++)
		if (rte_fib_add(fib, routes[i].address, routes[i].length, routes[i].hop)) {
			rte_fib_free(fib);
			return NULL;
		}
	return fib;
}

/* Returns false if this processor or DPDK lacks that lookup. */
bool baseline_select(struct rte_fib *fib, bool avx512)
{
	return !rte_fib_select_lookup(fib, avx512 ? RTE_FIB_LOOKUP_DIR24_8_VECTOR_AVX512
						  : RTE_FIB_LOOKUP_DIR24_8_SCALAR_MACRO);
}

void baseline_look_up(struct rte_fib *fib, uint32_t *addresses, uint64_t *hops)
{
	rte_fib_lookup_bulk(fib, addresses, hops, BURST);
}

void baseline_fib6_free(struct rte_fib6 *fib)
{
	rte_fib6_free(fib);
}

struct rte_fib6 *baseline_fib6(const char *name, const struct route6 *routes, size_t count, uint32_t groups,
			       bool wide)
{
	struct rte_fib6_conf conf = {
		.type = RTE_FIB6_TRIE,
		.max_routes = (int)count,
		.trie = {.nh_sz = wide ? RTE_FIB6_TRIE_4B : RTE_FIB6_TRIE_2B, .num_tbl8 = groups}};
	struct rte_fib6 *fib = rte_fib6_create(name, SOCKET_ID_ANY, &conf);

	for (size_t i = 0; fib && i < count; i++)
		if (rte_fib6_add(fib, (const void *)routes[i].address, routes[i].length, routes[i].hop)) {
			rte_fib6_free(fib);
			return NULL;
		}
	return fib;
}

bool baseline_select6(struct rte_fib6 *fib, bool avx512)
{
	return !rte_fib6_select_lookup(fib, avx512 ? RTE_FIB6_LOOKUP_TRIE_VECTOR_AVX512
						   : RTE_FIB6_LOOKUP_TRIE_SCALAR);
}

void baseline_look_up6(struct rte_fib6 *fib, uint8_t addresses[][16], uint64_t *hops)
{
	rte_fib6_lookup_bulk(fib, (void *)addresses, hops, BURST);
}

/* Makes the hash table of sources. It also sets up the MACs. */
struct rte_hash *baseline_sources(void)
{
	struct rte_hash *sources = rte_hash_create(&(struct rte_hash_parameters){
		.name = "sources", .entries = 4 * SOURCES, .key_len = 4, .hash_func = rte_hash_crc});

	for (uint32_t i = 0; sources && i < SOURCES; i++) {
		uint32_t key = htonl(FIRST_SOURCE + i);
		/* NOLINTNEXTLINE(performance-no-int-to-ptr): rte_hash keeps its values as pointers. */
		rte_hash_add_key_data(sources, &key, (void *)(uintptr_t)htonl(FIRST_MAPPED + i));
	}
	for (int hop = 0; hop <= HOPS; hop++)
		macs[hop][5] = hop;
	return sources;
}

static inline uint16_t fold(uint32_t sum)
{
	sum = (sum & 0xffff) + (sum >> 16);
	return sum + (sum >> 16);
}

/*
 * Rewrites a burst of frames, and returns false if one cannot be forwarded.
 * The clones give it the instructions that -march=native would.
 */
__attribute__((target_clones("arch=x86-64-v4", "arch=x86-64-v3", "default")))
bool baseline_forward(struct rte_fib *fib, struct rte_hash *sources, enum mode mode, struct rte_mbuf **m, int n)
{
	struct rte_ipv4_hdr *ip[BURST];
	uint32_t dst[BURST], key[BURST];
	const void *keys[BURST];
	void *mapped[BURST];
	uint64_t hop[BURST], hits = 0;

	if (mode == STAMP_ONLY)
		return true;
	for (int i = 0; i < n; i++) {
		ip[i] = rte_pktmbuf_mtod_offset(m[i], struct rte_ipv4_hdr *, 14);
		dst[i] = ntohl(ip[i]->dst_addr);
		key[i] = ip[i]->src_addr;
		keys[i] = &key[i];
	}
	rte_fib_lookup_bulk(fib, dst, hop, n);
	if (mode == STOCK_SWAP && rte_hash_lookup_bulk_data(sources, keys, n, &hits, mapped) != n)
		return false;
	for (int i = 0; i < n; i++) {
		if (!hop[i] || ip[i]->version_ihl != 0x45 || ip[i]->time_to_live < 2)
			return false;
		uint32_t sum = ip[i]->hdr_checksum + 1;
		ip[i]->time_to_live--;
		if (mode == STOCK_SWAP) {
			uint32_t to = (uintptr_t)mapped[i];
			sum += (key[i] & 0xffff) + (key[i] >> 16) + (~to & 0xffff) + (~to >> 16);
			ip[i]->src_addr = to;
		}
		ip[i]->hdr_checksum = fold(sum);
		memcpy((uint8_t *)ip[i] - 14, macs[hop[i]], 12);
	}
	return true;
}

/* Does the same as PLAIN_IPV4 for IPv6, whose header has no checksum. */
__attribute__((target_clones("arch=x86-64-v4", "arch=x86-64-v3", "default")))
bool baseline_forward6(struct rte_fib6 *fib, struct rte_mbuf **m, int n)
{
	struct rte_ipv6_hdr *ip[BURST];
	uint8_t dst[BURST][16];
	uint64_t hop[BURST];

	if (n < 1)
		return true;
	for (int i = 0; i < n; i++) {
		ip[i] = rte_pktmbuf_mtod_offset(m[i], struct rte_ipv6_hdr *, 14);
		memcpy(dst[i], &ip[i]->dst_addr, 16);
	}
	rte_fib6_lookup_bulk(fib, (void *)dst, hop, n);
	for (int i = 0; i < n; i++) {
		if (!hop[i] || *(uint8_t *)ip[i] >> 4 != 6 || ip[i]->hop_limits < 2)
			return false;
		ip[i]->hop_limits--;
		memcpy((uint8_t *)ip[i] - 14, macs[hop[i]], 12);
	}
	return true;
}
