//! Has the C compiler compare [`super::abi`] with the headers of rdma-core.

use super::abi::*;
use std::io::Write;
use std::mem::offset_of;
use std::process::{Command, Stdio};

/// Pairs of a C expression and the value that we assume for it.
type Claims = Vec<(String, usize)>;

/// `Ours whole theirs { our_field: "their.field", same_name }`, or `prefix` if ours may be shorter.
macro_rules! layouts {
    ($($ours:ident $extent:ident $theirs:ident { $($field:ident $(: $path:literal)?),* })*) => {{
        let mut claims = Claims::new();
        $(
            let theirs = stringify!($theirs);
            let size = format!("sizeof(struct {theirs})");
            claims.push(match stringify!($extent) {
                "whole" => (size, size_of::<$ours>()),
                "prefix" => (format!("({size} >= {})", size_of::<$ours>()), 1),
                _ => (format!("({size} <= {})", size_of::<$ours>()), 1),
            });
            $(
                let path = [$($path,)? stringify!($field)][0];
                claims.push((format!("offsetof(struct {theirs}, {path})"), offset_of!($ours, $field)));
            )*
        )*
        claims
    }};
}

macro_rules! constants {
    ($($prefix:literal: $($name:ident)*;)*) => {
        [$($((concat!($prefix, stringify!($name)).to_owned(), usize::try_from($name).unwrap()),)*)*]
    };
}

fn structures() -> Claims {
    layouts! {
        Context prefix ibv_context {
            poll_cq: "ops.poll_cq", req_notify_cq: "ops.req_notify_cq", post_send: "ops.post_send",
            cmd_fd, async_fd
        }
        DeviceAttr whole ibv_device_attr { max_qp_wr, max_cqe, max_qp_rd_atom, max_qp_init_rd_atom }
        PortAttr padded ibv_port_attr { max_msg_sz }
        CompChannel prefix ibv_comp_channel { fd }
        Mr prefix ibv_mr { lkey, rkey }
        Qp prefix ibv_qp { qp_num }
        QpInitAttr whole ibv_qp_init_attr {
            send_cq, recv_cq, max_send_wr: "cap.max_send_wr", max_recv_wr: "cap.max_recv_wr",
            max_send_sge: "cap.max_send_sge", max_recv_sge: "cap.max_recv_sge", qp_type
        }
        AhAttr whole ibv_ah_attr { rest: "dlid" }
        AhAttr whole ib_uverbs_ah_attr { rest: "dlid" }
        QpAttr whole ibv_qp_attr { head: "qp_state", ah_attr, alt_ah_attr, tail: "pkey_index" }
        Sge whole ibv_sge { addr, length, lkey }
        SendWr whole ibv_send_wr {
            wr_id, next, sg_list, num_sge, opcode, send_flags,
            remote_addr: "wr.rdma.remote_addr", rkey: "wr.rdma.rkey"
        }
        Wc whole ibv_wc { wr_id, status, vendor_err }
        CmCreateId whole rdma_ucm_create_id { uid, response, ps, qp_type }
        CmBindIp whole rdma_ucm_bind_ip { response, addr, id }
        CmResolveIp whole rdma_ucm_resolve_ip { src_addr, dst_addr, id, timeout_ms }
        CmQuery whole rdma_ucm_query { response, id, option }
        CmQuery whole rdma_ucm_destroy_id { response, id }
        CmQuery whole rdma_ucm_init_qp_attr { response, id, option: "qp_state" }
        CmRoute whole rdma_ucm_query_route_resp { node_guid, src_addr, port_num, ibdev_index }
        CmConnParam whole rdma_ucm_conn_param {
            qp_num, private_data, private_data_len, responder_resources, initiator_depth,
            retry_count, valid
        }
        CmConnect prefix rdma_ucm_connect { conn_param, id }
        CmAccept prefix rdma_ucm_accept { uid, connect: "conn_param" }
        CmEvent whole rdma_ucm_event_resp { id, event, status, conn: "param.conn" }
        CmQpAttr whole ib_uverbs_qp_attr {
            mask: "qp_attr_mask", head: "qp_state", ah_attr, alt_ah_attr, tail: "pkey_index"
        }
    }
}

/// The runs of fields that are copied from the kernel's structure to the library's as one.
fn copied_runs() -> Claims {
    let span = |name: &str, first: &str, last: &str| {
        format!("offsetof(struct {name}, {last}) - offsetof(struct {name}, {first})")
    };
    let runs = |name| {
        [
            (span(name, "qp_state", "qp_access_flags"), 32),
            (span(name, "ah_attr", "ah_attr.port_num"), 30),
            (span(name, "pkey_index", "max_rd_atomic"), offset_of!(QpAttrTail, max_rd_atomic)),
            (
                span(name, "pkey_index", "max_dest_rd_atomic"),
                offset_of!(QpAttrTail, max_dest_rd_atomic),
            ),
            (span(name, "pkey_index", "alt_timeout"), 14),
        ]
    };
    ["ibv_qp_attr", "ib_uverbs_qp_attr"].into_iter().flat_map(runs).collect()
}

#[test]
fn the_headers_agree() {
    let constants = constants! {
        "IBV_": ACCESS_LOCAL_WRITE ACCESS_REMOTE_WRITE ACCESS_REMOTE_READ QPT_RC QPS_INIT QPS_RTR
            QPS_RTS WR_RDMA_WRITE WR_RDMA_READ SEND_SIGNALED WC_SUCCESS WC_REM_ACCESS_ERR;
        "RDMA_USER_": CM_CMD_CREATE_ID CM_CMD_DESTROY_ID CM_CMD_BIND_IP CM_CMD_RESOLVE_IP
            CM_CMD_RESOLVE_ROUTE CM_CMD_QUERY_ROUTE CM_CMD_CONNECT CM_CMD_LISTEN CM_CMD_ACCEPT
            CM_CMD_INIT_QP_ATTR CM_CMD_GET_EVENT;
        "RDMA_": CM_EVENT_ADDR_RESOLVED CM_EVENT_ROUTE_RESOLVED CM_EVENT_CONNECT_REQUEST
            CM_EVENT_CONNECT_RESPONSE CM_EVENT_REJECTED CM_EVENT_ESTABLISHED
            CM_EVENT_DEVICE_REMOVAL PS_TCP;
    };
    let claims = structures().into_iter().chain(copied_runs()).chain(constants);
    let kernel_names = ["rdma_ucm", "ib_uverbs", "RDMA_USER_"];
    let (kernel, library) =
        claims.partition(|(it, _)| kernel_names.iter().any(|&name| it.contains(name)));
    // The two headers cannot be included together.
    verify("rdma/rdma_user_cm.h", kernel);
    verify("rdma/rdma_cma.h", library);
}

fn verify(header: &str, claims: Claims) {
    let mut cc = (Command::new("cc").args(["-fsyntax-only", "-xc", "-"]).stdin(Stdio::piped()))
        .spawn()
        .expect("a C compiler");
    let mut source = cc.stdin.take().unwrap();
    writeln!(source, "#include <stddef.h>\n#include <netinet/in.h>\n#include <{header}>").unwrap();
    for (expression, value) in claims {
        writeln!(source, "_Static_assert({expression} == {value}, \"{expression}\");").unwrap();
    }
    drop(source);
    assert!(cc.wait().unwrap().success(), "see above; the headers are in librdmacm-dev");
}
