//! Redis running the same rule in Lua, with an fsync on every write and two replicas.
//!
//! The set-up favours Redis: one pipelined connection, and no wait for the replicas.

use std::collections::BTreeMap;
use std::path::Path;
use std::process::Command;
use std::time::Instant;

use allot_auction::{BidderId, Text};
use allot_import::{Options, Queries};
use allot_testkit::{eventually, run};

use crate::servers::{Servers, free_ports};

/// A keyword's value is its bids, highest first, so the scan stops when no lower one could win.
/// Bidders are numbered in tie order, and each is read and written at most once in a call.
const ALLOCATE: &str = "
local accounts, charged, answers = {}, {}, {}
local exp, unpack, top = math.exp, struct.unpack, 1 - math.exp(-1)
for place, query in ipairs(ARGV) do
  local ladder = redis.call('GET', '?' .. query) or ''
  local lead, number, price = -1, -1, 0
  for offset = 1, #ladder, 8 do
    local bid, bidder = unpack('<I4I4', ladder, offset)
    if bid * top < lead then break end
    local account = accounts[bidder]
    if not account then
      local budget, spent = unpack('<dd', redis.call('GET', bidder))
      account = {budget, spent, 1 - exp(spent / budget - 1)}
      accounts[bidder] = account
    end
    local score = bid * account[3]
    if (score > lead or score == lead and bidder < number) and account[2] + bid <= account[1] then
      lead, number, price = score, bidder, bid
    end
  end
  local winner = accounts[number]
  if winner then
    winner[2] = winner[2] + price
    winner[3] = 1 - exp(winner[2] / winner[1] - 1)
    charged[number] = winner
  end
  answers[place] = number
end
for number, account in pairs(charged) do
  redis.call('SET', number, struct.pack('<dd', account[1], account[2]))
end
return answers";

const TOTAL: &str = "
local total = 0
for bidder = 1, ARGV[1] do
  local _, spent = struct.unpack('<dd', redis.call('GET', bidder))
  total = total + spent
end
return total";

pub struct Peer {
    bidders: usize,
    /// The commands that load the bidders.
    catalog: Vec<u8>,
    queries: Vec<String>,
}

fn write_command<'a>(out: &mut Vec<u8>, words: impl IntoIterator<Item = &'a [u8]>) {
    let words: Vec<_> = words.into_iter().collect();
    out.extend(format!("*{}\r\n", words.len()).bytes());
    for word in words {
        out.extend([format!("${}\r\n", word.len()).as_bytes(), word, b"\r\n"].concat());
    }
}

impl Peer {
    pub fn read(bidders: &Path, queries: &Path) -> Self {
        let read = allot_import::read_bidders(&[bidders.into()], &Options::default());
        let mut bidders = read.expect("the bidders can be read").bidders;
        bidders.sort_by_cached_key(|bidder| BidderId::from(bidder.id.as_str()));
        let (mut catalog, mut ladders) = (Vec::new(), BTreeMap::<_, Vec<_>>::new());
        for (number, bidder) in (1_u32..).zip(&bidders) {
            let budget = bidder.daily_budget_micros();
            let account = [budget as f64, 0.0].map(f64::to_le_bytes);
            write_command(
                &mut catalog,
                [b"SET", number.to_string().as_bytes(), account.as_flattened()],
            );
            for bid in bidder
                .bids
                .iter()
                .flat_map(|list| &list.bids)
                .filter(|it| (1..=budget).contains(&it.bid_micros))
            {
                let amount = u32::try_from(bid.bid_micros).expect("a bid fits 32 bits");
                ladders
                    .entry(format!("?{}", Text::new(&*bid.keyword).as_str()))
                    .or_default()
                    .push([amount, number]);
            }
        }
        for (key, mut ladder) in ladders {
            ladder.sort_unstable_by(|a, b| b.cmp(a));
            let value: Vec<_> = ladder.into_iter().flatten().flat_map(u32::to_le_bytes).collect();
            write_command(&mut catalog, [b"SET", key.as_bytes(), &value]);
        }
        let queries = Queries::open(queries, &Default::default()).expect("the queries can be read");
        let queries =
            queries.map(|query| Text::new(query.expect("a good query").text).as_str().into());
        Self { bidders: bidders.len(), catalog, queries: queries.collect() }
    }

    /// Queries a second and revenue, with `batch` queries to a call.
    pub async fn run(&self, batch: usize) -> (f64, i64) {
        let (mut servers, ports) = (Servers::default(), free_ports::<3>());
        for port in ports {
            let role = if port == ports[0] {
                String::new()
            } else {
                format!("--replicaof 127.0.0.1 {}", ports[0])
            };
            servers.start(&format!(
                "redis-server --bind 127.0.0.1 --port {port} --appendonly yes --appendfsync always \
                 --save 999999 1 --repl-diskless-sync-delay 0 {role}"
            ));
        }
        let primary = ports[0].to_string();
        let cli = |words: &[&str], input: &[u8]| {
            run(Command::new("redis-cli").args(["-p", &primary]).args(words), input)
        };
        let online = || cli(&["INFO", "replication"], b"").stdout.matches("state=online").count();
        eventually("the replicas attach", async || (online() == 2).then_some(())).await;
        cli(&["--pipe"], &self.catalog).ok();
        let script = cli(&["SCRIPT", "LOAD", ALLOCATE], b"").ok();

        let (queries, mut calls) = (&self.queries, Vec::new());
        for queries in queries.chunks(batch) {
            let words = ["EVALSHA", script.trim(), "0"]
                .into_iter()
                .chain(queries.iter().map(String::as_str));
            write_command(&mut calls, words.map(str::as_bytes));
        }
        let began = Instant::now();
        cli(&["--pipe"], &calls).ok();
        let rate = queries.len() as f64 / began.elapsed().as_secs_f64();
        let total = cli(&["EVAL", TOTAL, "0", &self.bidders.to_string()], b"").ok();
        (rate, total.trim().parse().expect("the total is a number"))
    }
}
