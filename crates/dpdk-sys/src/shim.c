#include "shim.h"

#include <stdio.h>

#include <rte_errno.h>
#include <rte_mbuf_pool_ops.h>
#include <rte_memzone.h>

#define SAME_FIELD(name)                                                                         \
	_Static_assert(offsetof(struct pear_mbuf, name) == offsetof(struct rte_mbuf, name) &&    \
		       sizeof(((struct pear_mbuf *)0)->name) == sizeof(((struct rte_mbuf *)0)->name), \
		       "this DPDK has moved rte_mbuf." #name)
SAME_FIELD(buf_addr);
SAME_FIELD(data_off);
SAME_FIELD(refcnt);
SAME_FIELD(nb_segs);
SAME_FIELD(port);
SAME_FIELD(ol_flags);
SAME_FIELD(packet_type);
SAME_FIELD(pkt_len);
SAME_FIELD(data_len);
SAME_FIELD(buf_len);
SAME_FIELD(pool); // NOLINT(bugprone-sizeof-expression): the size of the pointer is meant.

int pear_errno(void)
{
	return rte_errno;
}

bool pear_thread_has_lcore(void)
{
	return rte_lcore_id() != LCORE_ID_ANY;
}

static ssize_t write_log(void *sink, const char *text, size_t len)
{
	((void (*)(const char *, size_t))sink)(text, len);
	return (ssize_t)len;
}

void pear_log_to(void (*sink)(const char *text, size_t len))
{
	FILE *stream = fopencookie(sink, "w", (cookie_io_functions_t){.write = write_log});

	if (stream)
		rte_openlog_stream(stream);
}

/*
 * DPDK keeps each mbuf within a page. On small pages that puts all of them in the same few cache sets,
 * and on any it leaves gaps that net_af_xdp does not expect. This puts them end to end in one zone.
 */
static struct rte_mempool *create_dense(const char *name, unsigned mbufs, unsigned cache,
					uint16_t data_room, int socket)
{
	struct rte_pktmbuf_pool_private layout = {.mbuf_data_room_size = data_room};
	struct rte_mempool *pool =
		rte_mempool_create_empty(name, mbufs, sizeof(struct rte_mbuf) + data_room, cache,
					 sizeof layout, socket, RTE_MEMPOOL_F_NO_IOVA_CONTIG);
	if (!pool)
		return NULL;

	size_t stride = pool->header_size + pool->elt_size + pool->trailer_size;
	const struct rte_memzone *zone =
		rte_memzone_reserve_aligned(name, stride * mbufs, socket, 0, 4096);
	int result = zone ? rte_mempool_set_ops_byname(pool, rte_mbuf_best_mempool_ops(), NULL) : -ENOMEM;

	rte_pktmbuf_pool_init(pool, &layout);
	if (result == 0)
		result = rte_mempool_populate_iova(pool, zone->addr, (uintptr_t)zone->addr, zone->len,
						   NULL, NULL);
	if (result != (int)mbufs) {
		rte_mempool_free(pool);
		rte_memzone_free(zone);
		rte_errno = result < 0 ? -result : ENOMEM;
		return NULL;
	}
	rte_mempool_obj_iter(pool, rte_pktmbuf_init, NULL);
	return pool;
}

struct rte_mempool *pear_pool_create(const char *name, unsigned mbufs, unsigned cache,
				     uint16_t data_room, int socket, bool dense)
{
	if (dense && rte_eal_iova_mode() == RTE_IOVA_VA)
		return create_dense(name, mbufs, cache, data_room, socket);
	return rte_pktmbuf_pool_create(name, mbufs, cache, 0, data_room, socket);
}

struct rte_mbuf *pear_pktmbuf_alloc(struct rte_mempool *pool)
{
	return rte_pktmbuf_alloc(pool);
}

int pear_pktmbuf_alloc_bulk(struct rte_mempool *pool, struct rte_mbuf **mbufs, unsigned count)
{
	return rte_pktmbuf_alloc_bulk(pool, mbufs, count);
}

void pear_pktmbuf_free(struct rte_mbuf *mbuf)
{
	rte_pktmbuf_free(mbuf);
}

uint16_t pear_eth_rx_burst(uint16_t port, uint16_t queue, struct rte_mbuf **mbufs, uint16_t count)
{
	return rte_eth_rx_burst(port, queue, mbufs, count);
}

uint16_t pear_eth_tx_burst(uint16_t port, uint16_t queue, struct rte_mbuf **mbufs, uint16_t count)
{
	return rte_eth_tx_burst(port, queue, mbufs, count);
}

bool pear_eth_link(uint16_t port, uint32_t *mbps)
{
	struct rte_eth_link link = {0};
	bool up = rte_eth_link_get_nowait(port, &link) == 0 && link.link_status == RTE_ETH_LINK_UP;

	*mbps = up && link.link_speed != RTE_ETH_SPEED_NUM_UNKNOWN ? link.link_speed : 0;
	return up;
}
