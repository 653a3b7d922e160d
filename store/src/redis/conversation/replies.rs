//! What the node's replies mean.

use super::{Awaited, Conversation, State};
use crate::PAGE_BYTES;
use crate::link::{Command, Fault, Reply, Status, Verb};
use crate::redis::backlog::Page;
use crate::redis::errors::{self, malformed};
use crate::redis::health::{Report, count};
use crate::resp::reply::Value;

impl Conversation {
    pub fn hear(&mut self, value: Value<'_>, replies: &mut Vec<Reply>) -> Result<(), Fault> {
        let (command, status, is_held) = match (self.awaited.pop_front(), value) {
            (awaited, Value::Error(text)) => return self.hear_error(awaited, text, replies),
            (Some(Awaited::Attach(ping)), value) => {
                self.hear_attach(&value)?;
                let Some(ping) = ping else { return Ok(()) };
                (ping, Status::Done, false)
            }
            (Some(Awaited::Read(read, newer)), value) => {
                // SAFETY: the caller of `send` lends the buffer.
                (read, unsafe { fill(&read, value, &newer) }?, false)
            }
            (Some(Awaited::Command { command, needs_replicas }), value) => {
                (command, self.interpret(command.verb, &value)?, needs_replicas)
            }
            (Some(Awaited::Replicas(wanted)), Value::Number(confirmed)) => {
                if !self.transport.health.accepts(count(confirmed), wanted, self.transport.timing) {
                    return Err(Fault::Broken("a replica of it has stopped following".into()));
                }
                self.is_new_session = false;
                replies.append(&mut self.held);
                return Ok(());
            }
            (Some(Awaited::LatePage(position, page)), Value::Number(_)) => {
                self.transport.backlog.note_sent(position, &page);
                return Ok(());
            }
            (Some(Awaited::LateRelease(handle)), Value::Number(_)) => {
                self.transport.backlog.note_released(handle);
                return Ok(());
            }
            _ => return Err(malformed()),
        };
        if is_held { &mut self.held } else { replies }.push(Reply { id: command.id, status });
        Ok(())
    }

    fn hear_attach(&mut self, value: &Value<'_>) -> Result<(), Fault> {
        let report = self.hear_report(value)?;
        if report.refuses_writes && !self.transport.may_put_off() {
            return Err(Fault::Refused(errors::cannot_save()));
        }
        self.identity = report.identity;
        self.transport.route.confirm(&self.place, &self.node);
        self.state = if report.refuses_writes { State::Reading } else { State::Writing };
        match self.origin.clone() {
            Some(origin) if report.refuses_writes => self.transport.backlog.note_unmade(origin),
            Some(_) => self.transport.backlog.note_made(),
            None => {}
        }
        Ok(())
    }

    fn hear_report(&mut self, value: &Value<'_>) -> Result<Report, Fault> {
        let is_lost = *value == Value::Number(-1);
        let report = Report::read(value)
            .ok_or_else(|| if is_lost { Fault::SessionLost } else { malformed() })?;
        self.free_slabs = report.free_slabs;
        self.transport.learn(&report);
        Ok(report)
    }

    fn interpret(&mut self, verb: Verb, value: &Value<'_>) -> Result<Status, Fault> {
        Ok(match (verb, value) {
            (Verb::Ping | Verb::Renew, _) => self.hear_report(value).map(|_| Status::Done)?,
            (Verb::Write, Value::Number(-1)) => Status::Missing,
            (_, Value::Number(-1)) => return Err(Fault::SessionLost),
            (Verb::Allocate, &Value::Number(free)) => {
                self.free_slabs = count(free - 1);
                if free > 0 { Status::Allocated(0) } else { Status::Full }
            }
            (_, Value::Number(_)) => Status::Done,
            _ => return Err(malformed()),
        })
    }

    #[cold]
    fn hear_error(
        &mut self,
        awaited: Option<Awaited>,
        text: &[u8],
        replies: &mut Vec<Reply>,
    ) -> Result<(), Fault> {
        let is_put_off = errors::has_code(text, "MISCONF") && self.transport.may_put_off();
        if is_put_off {
            self.transport.health.note_refusal();
        }
        match awaited {
            Some(Awaited::Command { command, .. }) if is_put_off => {
                // SAFETY: the caller of `send` lends the buffer.
                replies.push(Reply { id: command.id, status: unsafe { self.put_off(&command) } });
            }
            Some(Awaited::LatePage(..) | Awaited::LateRelease(_)) if is_put_off => {}
            Some(Awaited::Command {
                command: Command { id, verb: Verb::Allocate, .. }, ..
            }) if errors::has_code(text, "OOM") => {
                replies.push(Reply { id, status: Status::Full });
            }
            Some(Awaited::Replicas(_))
                if matches!(errors::fault(text), Fault::Refused(_))
                    && !errors::mentions(text, "replica") =>
            {
                self.transport.stop_waiting(text);
                replies.append(&mut self.held);
            }
            Some(Awaited::Replicas(_)) => {
                return Err(Fault::Broken("it is no longer the primary".into()));
            }
            _ => {
                self.has_moved_on = self.transport.follow(text, &self.node);
                return Err(errors::fault(text));
            }
        }
        Ok(())
    }
}

/// Puts the answer to a read in its buffer, with the `newer` pages in place of the node's.
///
/// # Safety
/// The buffer must be valid.
unsafe fn fill(read: &Command, value: Value<'_>, newer: &[(usize, Page)]) -> Result<Status, Fault> {
    match value {
        Value::Text(pages) if pages.len() == read.bytes() => {
            // SAFETY: passed on to the caller.
            let buffer = unsafe { std::slice::from_raw_parts_mut(read.buffer, read.bytes()) };
            buffer.copy_from_slice(pages);
            for (at, page) in newer {
                buffer[at * PAGE_BYTES..][..PAGE_BYTES].copy_from_slice(page);
            }
            Ok(Status::Done)
        }
        Value::Text(_) | Value::Nil => Ok(Status::Missing),
        _ => Err(malformed()),
    }
}
