//! Wallets and statements as tables and as JSON.

use allot_api::v1::{GetStatementResponse, GetWalletResponse, StatementLine, Wallet};
use allot_import::spreadsheet_text;
use allot_protocol::name_of;
use anyhow::Result;
use serde_json::{Value, json};

use crate::connect::Global;
use crate::output::{self, count, money};

pub fn list(wallets: &[Wallet], global: &Global) -> Result<()> {
    if global.json {
        return output::json(Value::from_iter(wallets.iter().map(to_json)));
    }
    let rows = wallets.iter().map(|it| {
        let [balance, held, billed] =
            [it.balance_micros, it.held_micros, it.billed_today_micros].map(money);
        let state = if it.low { "nearly empty" } else { "" };
        [it.id.clone(), balance, held, billed, count(it.bidder_count.into()), state.into()]
    });
    output::line(output::table(
        ["wallet", ">balance", ">held", ">billed today", ">bidders", ""],
        rows,
    ))
}

pub fn with_bidders(found: GetWalletResponse, global: &Global) -> Result<()> {
    let wallet = found.wallet.unwrap_or_default();
    if global.json {
        let mut json = to_json(&wallet);
        json["bidders"] = found.bidder_ids.into();
        return output::json(json);
    }
    output::line(to_text(&wallet))?;
    match found.bidder_ids.is_empty() {
        true => Ok(()),
        false => output::line(format!(
            "\n{}",
            output::table(["bidder"], found.bidder_ids.into_iter().map(|id| [id]))
        )),
    }
}

/// `repeated` says why nothing was changed, if nothing was.
pub fn changed(wallet: &Wallet, repeated: Option<&str>, global: &Global) -> Result<()> {
    if global.json {
        let mut json = to_json(wallet);
        json["repeated"] = repeated.is_some().into();
        return output::json(json);
    }
    repeated.iter().try_for_each(output::line)?;
    output::line(to_text(wallet))
}

fn to_text(wallet: &Wallet) -> String {
    output::fields([
        ("wallet", wallet.id.clone()),
        ("balance", money(wallet.balance_micros) + if wallet.low { " (nearly empty)" } else { "" }),
        ("held", money(wallet.held_micros)),
        ("day", format!("{} in {}", wallet.day, wallet.time_zone)),
        ("billed today", money(wallet.billed_today_micros)),
        ("low balance", wallet.low_balance_micros.map_or("a day's bills".into(), money)),
        ("bidders", count(wallet.bidder_count.into())),
    ])
}

fn to_json(wallet: &Wallet) -> Value {
    json!({
        "id": wallet.id,
        "balance_micros": wallet.balance_micros,
        "held_micros": wallet.held_micros,
        "time_zone": wallet.time_zone,
        "day": wallet.day,
        "billed_today_micros": wallet.billed_today_micros,
        "bidder_count": wallet.bidder_count,
        "low_balance_micros": wallet.low_balance_micros,
        "low": wallet.low,
    })
}

pub fn statement(statement: &GetStatementResponse, csv: bool, global: &Global) -> Result<()> {
    let (opening, closing) = (statement.opening_balance_micros, statement.closing_balance_micros);
    if global.json {
        let lines = Value::from_iter(statement.lines.iter().map(line_to_json));
        return output::json(
            json!({ "opening_balance_micros": opening, "lines": lines, "closing_balance_micros": closing }),
        );
    }
    let money = if csv { output::plain_money } else { output::signed_money };
    let text = |text: &String| if csv { spreadsheet_text(text).into() } else { text.clone() };
    let end = |name: &str, balance| ["", name, "", &money(balance), "", "", ""].map(String::from);
    let lines = statement.lines.iter().map(|it| {
        let [key, bidder, reason] = [&it.key, &it.bidder_id, &it.reason].map(text);
        [
            it.day.clone(),
            name_of(it.kind()),
            money(it.amount_micros),
            money(it.balance_micros),
            key,
            bidder,
            reason,
        ]
    });
    let rows = [end("opening", opening)].into_iter().chain(lines).chain([end("closing", closing)]);
    let headings = ["day", "kind", ">amount", ">balance", "key", "bidder", "reason"];
    match csv {
        true => output::csv(&headings.map(|it| it.trim_start_matches('>')), rows.map(Vec::from)),
        false => output::line(output::table(headings, rows)),
    }
}

fn line_to_json(line: &StatementLine) -> Value {
    json!({
        "day": line.day,
        "kind": name_of(line.kind()),
        "amount_micros": line.amount_micros,
        "balance_micros": line.balance_micros,
        "time": (line.time != 0).then(|| output::time(line.time)),
        "key": line.key,
        "reason": line.reason,
        "bidder_id": line.bidder_id,
    })
}
