/* What bindgen cannot take from DPDK's headers as they are. */
#pragma once

#include <stdbool.h>

#include <rte_cycles.h>
#include <rte_dev.h>
#include <rte_eal.h>
#include <rte_ethdev.h>
#include <rte_timer.h>

/* Releases wrap these fields of rte_mbuf in different unions, at the same offsets. shim.c checks them. */
struct pear_mbuf {
	uint8_t *buf_addr;
	uint64_t unused_8;
	uint16_t data_off, refcnt, nb_segs, port;
	uint64_t ol_flags;
	uint32_t packet_type, pkt_len;
	uint16_t data_len, unused_42[6], buf_len;
	struct rte_mempool *pool;
};

static const uint64_t PEAR_RSS_IP = RTE_ETH_RSS_IP;
static const uint64_t PEAR_RSS_TRANSPORT = RTE_ETH_RSS_TCP | RTE_ETH_RSS_UDP | RTE_ETH_RSS_SCTP;
static const uint64_t PEAR_TX_FAST_FREE = RTE_ETH_TX_OFFLOAD_MBUF_FAST_FREE;
/* The flags of an mbuf whose data lies in a buffer that is not its own. */
static const uint64_t PEAR_MBUF_ATTACHED = RTE_MBUF_F_INDIRECT | RTE_MBUF_F_EXTERNAL;

int pear_errno(void);
bool pear_thread_has_lcore(void);
/* Hands DPDK's log to `sink`, a line at a time, from any thread. */
void pear_log_to(void (*sink)(const char *text, size_t len));

/*
 * `data_room` includes the headroom. With `dense`, mbufs may lie across page boundaries.
 * NULL, with pear_errno() set, on failure.
 */
struct rte_mempool *pear_pool_create(const char *name, unsigned mbufs, unsigned cache,
				     uint16_t data_room, int socket, bool dense);
struct rte_mbuf *pear_pktmbuf_alloc(struct rte_mempool *pool);
int pear_pktmbuf_alloc_bulk(struct rte_mempool *pool, struct rte_mbuf **mbufs, unsigned count);
void pear_pktmbuf_free(struct rte_mbuf *mbuf);

uint16_t pear_eth_rx_burst(uint16_t port, uint16_t queue, struct rte_mbuf **mbufs, uint16_t count);
uint16_t pear_eth_tx_burst(uint16_t port, uint16_t queue, struct rte_mbuf **mbufs, uint16_t count);
/* Whether the link is up, without waiting. `mbps` is 0 if the speed is unknown. */
bool pear_eth_link(uint16_t port, uint32_t *mbps);
