//! The structures and constants of `<infiniband/verbs.h>` and `<rdma/rdma_user_cm.h>` that we use.
//!
//! Both are stable ABIs. Fields that we never touch are left as padding, and a structure that only
//! the library allocates ends with the last field that we read. `layout.rs` checks all of this
//! against the headers.

use libc::{c_int, c_void, sockaddr_in6};

pub const ACCESS_LOCAL_WRITE: c_int = 1;
pub const ACCESS_REMOTE_WRITE: c_int = 2;
pub const ACCESS_REMOTE_READ: c_int = 4;
pub const QPT_RC: u32 = 2;
pub const QPS_INIT: u32 = 1;
pub const QPS_RTR: u32 = 2;
pub const QPS_RTS: u32 = 3;
pub const WR_RDMA_WRITE: u32 = 0;
pub const WR_RDMA_READ: u32 = 4;
pub const SEND_SIGNALED: u32 = 2;
pub const WC_SUCCESS: u32 = 0;
pub const WC_REM_ACCESS_ERR: u32 = 10;

pub const CM_CMD_CREATE_ID: u32 = 0;
pub const CM_CMD_DESTROY_ID: u32 = 1;
pub const CM_CMD_BIND_IP: u32 = 2;
pub const CM_CMD_RESOLVE_IP: u32 = 3;
pub const CM_CMD_RESOLVE_ROUTE: u32 = 4;
pub const CM_CMD_QUERY_ROUTE: u32 = 5;
pub const CM_CMD_CONNECT: u32 = 6;
pub const CM_CMD_LISTEN: u32 = 7;
pub const CM_CMD_ACCEPT: u32 = 8;
pub const CM_CMD_INIT_QP_ATTR: u32 = 11;
pub const CM_CMD_GET_EVENT: u32 = 12;
pub const CM_EVENT_ADDR_RESOLVED: u32 = 0;
pub const CM_EVENT_ROUTE_RESOLVED: u32 = 2;
pub const CM_EVENT_CONNECT_REQUEST: u32 = 4;
pub const CM_EVENT_CONNECT_RESPONSE: u32 = 5;
pub const CM_EVENT_REJECTED: u32 = 8;
pub const CM_EVENT_ESTABLISHED: u32 = 9;
pub const CM_EVENT_DEVICE_REMOVAL: u32 = 11;
pub const PS_TCP: u16 = 0x106;

/// A structure of integers and raw pointers.
///
/// # Safety
/// Any bytes must be a valid value.
pub unsafe trait Plain: Sized {
    fn zeroed() -> Self {
        // SAFETY: the trait's contract.
        unsafe { std::mem::zeroed() }
    }
}

macro_rules! plain {
    ($($name:ident { $($field:ident: $type:ty),* $(,)? })*) => {$(
        #[repr(C)]
        #[derive(Clone, Copy)]
        pub struct $name { $(pub $field: $type),* }
        // SAFETY: every field below is an integer, a raw pointer, or made of them.
        unsafe impl Plain for $name {}
    )*};
}

#[repr(C)]
pub struct Context {
    _device_and_ops: [usize; 12],
    pub poll_cq: unsafe extern "C" fn(*mut Cq, c_int, *mut Wc) -> c_int,
    pub req_notify_cq: unsafe extern "C" fn(*mut Cq, c_int) -> c_int,
    _ops: [usize; 12],
    pub post_send: unsafe extern "C" fn(*mut Qp, *mut SendWr, *mut *mut SendWr) -> c_int,
    _more_ops: [usize; 6],
    pub cmd_fd: c_int,
    pub async_fd: c_int,
}

pub type Cq = c_void;
pub type Device = c_void;
pub type Pd = c_void;

plain! {
    DeviceAttr {
        _a: [u64; 14], max_qp_wr: u32, _b: [u32; 4], max_cqe: u32, _c: [u32; 2],
        max_qp_rd_atom: u32, _d: [u32; 2], max_qp_init_rd_atom: u32, _e: [u32; 18],
    }
    PortAttr { _a: [u32; 5], max_msg_sz: u32, _b: [u32; 26] }
    CompChannel { _context: usize, fd: c_int }
    Mr { _a: [usize; 4], _handle: u32, lkey: u32, rkey: u32 }
    Qp { _a: [usize; 6], _handle: u32, qp_num: u32 }
    QpInitAttr {
        _context: usize, send_cq: *mut Cq, recv_cq: *mut Cq, _srq: usize,
        max_send_wr: u32, max_recv_wr: u32, max_send_sge: u32, max_recv_sge: u32, _inline: u32,
        qp_type: u32, _signal_all: u32,
    }
    AhAttr { grh: [u64; 3], rest: [u8; 8] }
    QpAttr {
        head: [u32; 9], _cap: [u32; 5], ah_attr: AhAttr, alt_ah_attr: AhAttr,
        tail: QpAttrTail, _rate_limit: u32,
    }
    QpAttrTail {
        _pkeys: [u16; 2], _sqd: [u8; 2], max_rd_atomic: u8, max_dest_rd_atomic: u8, _rest: [u8; 7],
    }
    Sge { addr: u64, length: u32, lkey: u32 }
    SendWr {
        wr_id: u64, next: *mut SendWr, sg_list: *mut Sge, num_sge: c_int, opcode: u32,
        send_flags: u32, _immediate: u32, remote_addr: u64, rkey: u32, _rest: [u32; 19],
    }
    Wc { wr_id: u64, status: u32, _opcode: u32, vendor_err: u32, _rest: [u32; 7] }

    CmCreateId { uid: u64, response: u64, ps: u16, qp_type: u8, _reserved: [u8; 5] }
    CmBindIp { response: u64, addr: sockaddr_in6, id: u32 }
    CmResolveIp { src_addr: sockaddr_in6, dst_addr: sockaddr_in6, id: u32, timeout_ms: u32 }
    CmQuery { response: u64, id: u32, option: u32 }
    CmRoute {
        node_guid: u64, _paths: [u32; 32], src_addr: sockaddr_in6, _dst_addr: sockaddr_in6,
        _num_paths: u32, port_num: u8, ibdev_index: c_int, _reserved: u32,
    }
    CmConnParam {
        qp_num: u32, _qkey: u32, private_data: [u8; 256], private_data_len: u8, _srq: u8,
        responder_resources: u8, initiator_depth: u8, _flow_control: u8, retry_count: u8,
        _rnr_retry_count: u8, valid: u8,
    }
    CmConnect { conn_param: CmConnParam, id: u32, _reserved: u32 }
    CmAccept { uid: u64, connect: CmConnect }
    CmEvent { _uid: u64, id: u32, event: u32, status: i32, conn: CmConnParam, _rest: [u32; 11] }
    CmQpAttr {
        mask: c_int, head: [u32; 9], ah_attr: [u8; 32], alt_ah_attr: [u8; 32], _cap: [u32; 5],
        tail: QpAttrTail, _reserved: [u8; 4],
    }
}

impl From<&CmQpAttr> for QpAttr {
    /// The kernel's structure has the library's fields in another order and alignment.
    fn from(kernel: &CmQpAttr) -> Self {
        // SAFETY: both are 32 plain bytes, with each field at the same offset.
        let address = |bytes| unsafe { std::mem::transmute::<[u8; 32], AhAttr>(bytes) };
        Self {
            head: kernel.head,
            ah_attr: address(kernel.ah_attr),
            alt_ah_attr: address(kernel.alt_ah_attr),
            tail: kernel.tail,
            ..Self::zeroed()
        }
    }
}
